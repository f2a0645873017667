/* Block LU by dense fronts, and solves with it. See factors.py.

   A front has k pivots and a border of m later unknowns. Its storage is two column-major panels:
   L, which starts as F21 and ends as −F21 F11⁻¹, and U, which starts as [F11 F12]ᵀ and ends as
   F11⁻¹ [I −F12]. So each half of a solve is one product for each front. All L come first, and
   then all U from the last front to the first: a solve reads the factors in one sweep.

   Threads work on subtrees, whose unknowns come before `top`. Each has its own `Factors`, which
   differ only in their work space and their number.

   PARTS is 1 for real numbers, and 2 for complex ones. A solve sees those as pairs of doubles. */
#include <stdint.h>
#include <string.h>

#ifndef PARTS
#define PARTS 1
#endif

/* LANES doubles fill an AVX register. WIDEST columns of a solve fit the registers. Reading AHEAD
   doubles in advance hides the memory's latency. */
enum { LANES = 4, WIDEST = 8, AHEAD = 384, ROWS = LANES / PARTS };
#if PARTS == 1
typedef double Number;
#else
typedef double _Complex Number;
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

typedef struct {
    const int64_t *first, *border_start, *L_offset, *U_offset;
    const int32_t *border, *front_of;
    Number *values, *work;
    int32_t *places;
    void (*gemm)(const char *, const char *, int *, int *, int *, Number *, const Number *, int *,
                 const Number *, int *, Number *, Number *, int *);
    void (*getrf)(int *, int *, Number *, int *, int32_t *, int *);
    void (*getri)(int *, Number *, int *, int32_t *, Number *, int *, int *);
    int64_t size, top, thread, threads;
} Factors;

typedef struct {
    int first, k, m;
    const int32_t *border;
    Number *L, *U;
} Front;

static inline Front front(const Factors *all, int64_t f)
{
    int k = all->first[f + 1] - all->first[f], m = all->border_start[f + 1] - all->border_start[f];
    Number *L = all->values + all->L_offset[f], *U = all->values + all->U_offset[f];
    return (Front){all->first[f], k, m, all->border + all->border_start[f], L, U};
}

static inline int find(const int32_t *sorted, int count, int32_t wanted)
{
    const int32_t *at = sorted;
    for (; count > 1; count -= count / 2)
        at += at[count / 2] <= wanted ? count / 2 : 0;
    return at - sorted;
}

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

/* Adds the part of a front's Schur complement that belongs to the front of border[a]. */
static int update(const Factors *all, Front from, int a)
{
    Front to = front(all, all->front_of[from.border[a]]);
    int b = a, tall = from.k + from.m;
    int32_t *places = all->places;
    for (; b < from.m && from.border[b] < to.first + to.k; b++)
        places[b] = from.border[b] - to.first;
    for (int r = b, at = 0; r < from.m; r++, at++) {
        if (to.border[at] != from.border[r])
            at += find(to.border + at, to.m - at, from.border[r]);
        places[r] = to.k + at;
    }
    const Number *F12t = from.U + from.k;
    Number *W = all->work;
    product(all, "NT", from.m - a, b - a, from.k, 1, F12t + a, tall, from.L + a, from.m, W,
            from.m - a);
    for (int c = a; c < b; c++) {
        Number *column = to.U + (int64_t)places[c] * (to.k + to.m);
        for (int r = a; r < from.m; r++)
            column[places[r]] += *W++;
    }
    W = all->work;
    product(all, "NT", from.m - b, b - a, from.k, 1, from.L + b, from.m, F12t + a, tall, W,
            from.m - b);
    for (int c = a; c < b; c++) {
        Number *column = to.L + (int64_t)places[c] * to.m;
        for (int r = b; r < from.m; r++)
            column[places[r] - to.k] += *W++;
    }
    return b;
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
        for (int a = 0; changes_top(all, F) && a < F.m;) {
            int i = F.border[a];
            int mine = i >= all->top && all->front_of[i] % all->threads == all->thread;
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

#define INLINED static inline __attribute__((always_inline))

/* The next `rows` ≤ LANES packed rows times x. The other lanes hold nothing of use. */
INLINED void times(const double *packed, int rows, int depth, const double *x, int width,
                   Lanes sums[WIDEST])
{
    /* Narrow blocks keep several sums going, since each addition waits for the one before. */
    const int ways = width == 1 ? 4 : width <= 4 ? 2 : 1;
    for (int j = 0; j < ways * width; j++)
        sums[j] = (Lanes){0};
    int c = 0;
    for (; c + 4 <= depth; c += 4) {
        __builtin_prefetch(packed + AHEAD), __builtin_prefetch(packed + AHEAD + 8);
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++, packed += rows, x += width)
            for (int j = 0; j < width; j++)
                sums[i % ways * width + j] += *(const Lanes *)packed * x[j];
    }
    for (; c < depth; c++, packed += rows, x += width)
        for (int j = 0; j < width; j++)
            sums[j] += *(const Lanes *)packed * x[j];
    for (int j = width; j < ways * width; j++)
        sums[j % width] += sums[j];
}

/* A front's rows of X, and then its border's, in the work space. */
INLINED const double *gathered(const Factors *all, Front F, int width, const double *restrict X)
{
    double *known = (double *)all->work;
    memcpy(known, X + (int64_t)F.first * width, sizeof(double) * F.k * width);
    for (int r = 0; r < F.m; r++)
        memcpy(known + (F.k + r) * width, X + (int64_t)F.border[r] * width, sizeof(double) * width);
    return known;
}

#if PARTS == 1
/* `times` for the widest block, with the lanes along x's rows: sums[2 r] and sums[2 r + 1] are
   row r. That takes fewer loads for each product, and whole rows go to X at once. */
INLINED void times_widest(const double *packed, int rows, int depth, const double *x,
                          Lanes sums[WIDEST])
{
    for (int j = 0; j < WIDEST; j++)
        sums[j] = (Lanes){0};
    for (int c = 0; c < depth; c++, packed += rows, x += WIDEST) {
        __builtin_prefetch(packed + AHEAD);
        for (int j = 0; j < WIDEST; j++)
            sums[j] += ((const Lanes *)x)[j % 2] * packed[j / 2];
    }
}

/* Each thread adds to a copy of the top's rows of its own. The copies follow X. */
INLINED void forward(const Factors *all, Front F, int width, double *restrict X)
{
    Lanes sums[WIDEST];
    const int64_t shared = all->top, to_copy = all->thread * (all->size - all->top);
    for (int top = 0; top < F.m; top += LANES) {
        int rows = F.m - top < LANES ? F.m - top : LANES;
        const double *packed = F.L + (int64_t)top * F.k, *x = X + (int64_t)F.first * width;
        width == WIDEST ? times_widest(packed, rows, F.k, x, sums)
                        : times(packed, rows, F.k, x, width, sums);
        for (int r = 0; r < LANES && r < rows; r++) {
            int64_t i = F.border[top + r];
            i += i >= shared ? to_copy : 0;
            if (width == WIDEST)
                for (int j = 0; j < 2; j++)
                    ((Lanes *)(X + i * width))[j] += sums[2 * r + j];
            else
                for (int j = 0; j < width; j++)
                    X[i * width + j] += sums[j][r];
        }
    }
}

INLINED void backward(const Factors *all, Front F, int width, double *restrict X)
{
    Lanes sums[WIDEST];
    double *own = X + (int64_t)F.first * width;
    const double *known = gathered(all, F, width, X);
    for (int top = 0; top < F.k; top += LANES) {
        int rows = F.k - top < LANES ? F.k - top : LANES;
        const double *packed = F.U + (int64_t)top * (F.k + F.m);
        if (width == WIDEST) {
            times_widest(packed, rows, F.k + F.m, known, sums);
            for (int j = 0; j < WIDEST && j < 2 * rows; j++)
                ((Lanes *)(own + top * width))[j] = sums[j];
            continue;
        }
        times(packed, rows, F.k + F.m, known, width, sums);
        for (int r = 0; r < LANES; r++)
            for (int j = 0; j < width && r < rows; j++)
                own[(top + r) * width + j] = sums[j][r];
    }
}

#else
/* Of the product of a packed row r and a column j, from the products of their parts. */
INLINED void add_product(double *to, const Lanes sums[WIDEST], int r, int j)
{
    to[j] += sums[j][2 * r] - sums[j + 1][2 * r + 1];
    to[j + 1] += sums[j][2 * r + 1] + sums[j + 1][2 * r];
}

/* As for real numbers. `width` counts the doubles in a row of X. */
INLINED void forward(const Factors *all, Front F, int width, double *restrict X)
{
    Lanes sums[WIDEST];
    const int64_t shared = all->top, to_copy = all->thread * (all->size - all->top);
    for (int top = 0; top < F.m; top += ROWS) {
        int rows = F.m - top < ROWS ? F.m - top : ROWS;
        const double *packed = (const double *)(F.L + (int64_t)top * F.k);
        times(packed, 2 * rows, F.k, X + (int64_t)F.first * width, width, sums);
        for (int r = 0; r < ROWS && r < rows; r++) {
            int64_t i = F.border[top + r];
            i += i >= shared ? to_copy : 0;
            for (int j = 0; j < width; j += 2)
                add_product(X + i * width, sums, r, j);
        }
    }
}

INLINED void backward(const Factors *all, Front F, int width, double *restrict X)
{
    Lanes sums[WIDEST];
    double *own = X + (int64_t)F.first * width;
    const double *known = gathered(all, F, width, X);
    memset(own, 0, sizeof(double) * F.k * width);
    for (int top = 0; top < F.k; top += ROWS) {
        int rows = F.k - top < ROWS ? F.k - top : ROWS;
        const double *packed = (const double *)(F.U + (int64_t)top * (F.k + F.m));
        times(packed, 2 * rows, F.k + F.m, known, width, sums);
        for (int r = 0; r < ROWS && r < rows; r++)
            for (int j = 0; j < width; j += 2)
                add_product(own + (top + r) * width, sums, r, j);
    }
}
#endif

#define FOR_WIDTH(w)                                                                             \
    case w:                                                                                      \
        for (int64_t f = start; f < stop; f++)                                                   \
            back ? backward(all, front(all, start + stop - 1 - f), w, X)                         \
                 : forward(all, front(all, f), w, X);                                            \
        break;

/* Half of a solve. X has a row of `width` ≤ WIDEST doubles for each unknown. Nodes that
   share the cache may differ, so the instructions are chosen when the library loads. */
#if defined(__x86_64__) && defined(__gnu_linux__) && __GNUC__ >= 6
__attribute__((target_clones("fma", "default")))
#endif
void sweep(const Factors *all, int64_t start, int64_t stop, int back, int width, double *X)
{
    switch (width) {
        FOR_WIDTH(2) FOR_WIDTH(4) FOR_WIDTH(6) FOR_WIDTH(8)
#if PARTS == 1
        FOR_WIDTH(1) FOR_WIDTH(3) FOR_WIDTH(5) FOR_WIDTH(7)
#endif
    }
}

/* Rows start…stop of a column-major block go to their places in X. Those that it lacks are 0. */
void load_rows(int64_t start, int64_t stop, int64_t rows, int width, const double *restrict block,
               double *restrict X, const int32_t *places)
{
    for (int64_t i = start; i < stop; i++)
        for (int j = 0; j < width; j++)
            X[(int64_t)places[i] * width + j] = i < rows ? block[j * rows + i] : 0;
}

void store_rows(int64_t start, int64_t stop, int64_t rows, int width, double *restrict block,
                const double *restrict X, const int32_t *places)
{
    for (int64_t i = start; i < stop; i++)
        for (int j = 0; j < width; j++)
            block[j * rows + i] = X[(int64_t)places[i] * width + j];
}
