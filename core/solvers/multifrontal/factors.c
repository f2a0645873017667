/* Block LU by dense fronts. See factors.py. */
#include "fronts.h"
#include "schur.h"
#include "sweeps.h"

/* C = alpha op(A) op(B), which is rows × columns. */
static inline void product(const Factors *all, const char *how, int rows, int columns, int depth,
                           Number alpha, const Number *A, int lda, const Number *B, int ldb,
                           Number *C, int ldc)
{
    Number zero = 0;
    if (rows && columns)
        all->gemm(how, how + 1, &rows, &columns, &depth, &alpha, A, &lda, B, &ldb, &zero, C, &ldc);
}

/* Where each entry of some rows of the matrix goes among the values. `unknowns` has the unknown of
   each of these rows, and `place` that of each column. */
void locate_rows(const Factors *all, int64_t count, const int32_t *unknowns, const int32_t *starts,
                 const int32_t *columns, const int32_t *place, uint32_t *targets)
{
    for (int64_t row = 0; row < count; row++) {
        int i = unknowns[row];
        Front own = front(all, all->front_of[i]);
        int64_t U = own.U - all->values + (int64_t)(i - own.first) * (own.k + own.m);
        for (int64_t at = starts[row]; at < starts[row + 1]; at++) {
            int j = place[columns[at]];
            if (j >= own.first + own.k)
                targets[at] = U + own.k + find(own.border, own.m, j);
            else if (j >= own.first)
                targets[at] = U + j - own.first;
            else {
                Front to = front(all, all->front_of[j]);
                int64_t L = to.L - all->values + (int64_t)(j - to.first) * to.m;
                targets[at] = L + find(to.border, to.m, i);
            }
        }
    }
}

void add_entries(const Factors *all, int64_t count, const uint32_t *targets, const double *entries,
                 const Number *weight)
{
    const Number factor = *weight;
    for (int64_t at = 0; at < count; at++)
        all->values[targets[at]] += factor * entries[at];
}

/* Stores a matrix as a solve reads it: a few rows at a time, column by column. */
static void pack(Number *to, const Number *from, int rows, int columns, int down, int across)
{
    for (int top = 0; top < rows; top += ROWS)
        for (int c = 0; c < columns; c++)
            for (int r = top; r < top + ROWS && r < rows; r++)
                *to++ = from[r * down + c * across];
}

static inline int changes_top(const Factors *all, Front F)
{
    return F.m && F.border[F.m - 1] >= all->top;
}

/* Brings a front into its final form, once all its updates are made. */
static void finish(const Factors *all, Front F)
{
    int k = F.k, m = F.m, tall = k + m;
    Number *W = all->work;
    memcpy(W, F.L, sizeof(Number) * m * k);
    pack(F.L, W, m, k, 1, m);
    product(all, "NN", m, k, k, -1, F.U + k, tall, F.U, tall, W + k, tall);
    for (int c = 0; c < k; c++)
        memcpy(W + c * tall, F.U + c * tall, sizeof(Number) * k);
    pack(F.U, W, k, tall, tall, 1);
}

/* Leaves out the updates of the top, on which threads would collide. Returns 1 at a singular
   block of pivots. */
int eliminate(const Factors *all, int64_t start, int64_t stop)
{
    for (int64_t f = start; f < stop; f++) {
        Front F = front(all, f);
        int k = F.k, m = F.m, tall = k + m, room = k * k, info;
        Number *W = all->work;
        all->getrf(&k, &k, F.U, &tall, all->places, &info);
        if (info)
            return 1;
        all->getri(&k, F.U, &tall, all->places, W, &room, &info);
        memcpy(W, F.L, sizeof(Number) * m * k);
        product(all, "NT", m, k, k, -1, W, m, F.U, tall, F.L, m);
        if (m && F.border[0] < all->top)
            cut_into_strips(all, F);
        for (int a = 0; a < m && F.border[a] < all->top;)
            a = update(all, F, a);
        if (!changes_top(all, F))
            finish(all, F);
    }
    return 0;
}

/* The updates that `eliminate` left out. The threads take the fronts of the top in turn, so each
   entry is summed by one of them, in a fixed order. */
void update_top(const Factors *all, int64_t start, int64_t stop)
{
    for (int64_t f = start; f < stop; f++) {
        Front F = front(all, f);
        if (!changes_top(all, F))
            continue;
        for (int a = 0, parts = 0; a < F.m;) {
            int i = F.border[a];
            int mine = i >= all->top && all->front_of[i] % all->threads == all->thread;
            if (mine && !parts++)
                cut_into_strips(all, F);
            a = mine ? update(all, F, a) : a + 1;
        }
    }
}

/* The fronts that waited for `update_top`. */
void finish_rest(const Factors *all, int64_t count)
{
    for (int64_t f = all->thread; f < count; f += all->threads)
        if (changes_top(all, front(all, f)))
            finish(all, front(all, f));
}
