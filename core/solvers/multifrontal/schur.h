/* Adds a front's Schur complement to the later fronts: nine tenths of a 3D factorisation.

   BLAS would copy both panels again for each of those fronts, and write a product that must then
   be read and scattered. Here the panels are copied once, and products go from the registers to
   their places. */

/* A strip is one vector tall. A tile of TALL strips and BROAD doubles takes 3/4 of the registers. */
enum { STRIP = VECTOR / PARTS, TALL = 3, BROAD = VECTOR == 8 ? 8 : 4, COLUMNS = BROAD / PARTS };

/* Row r of the Schur complement's column c goes to values[places[c] * height + places[r]]. */
typedef struct {
    Number *values;
    const int32_t *places;
    int64_t height;
    int first_row, stop_row;
} Target;

/* A few rows at a time, column by column, and filled up with zeros. */
INLINED void copy_rows(Number *restrict to, const Number *restrict from, int height, int rows,
                       int depth, int at_once)
{
    int top = 0;
    for (; top + at_once <= rows; top += at_once)
        for (int64_t p = 0; p < depth; p++, to += at_once)
            memcpy(to, from + p * height + top, sizeof(Number) * at_once);
    for (int64_t p = 0; top < rows && p < depth; p++)
        for (int r = top; r < top + at_once; r++)
            *to++ = r < rows ? from[p * height + r] : 0;
}

/* The work space holds the strips of L, those of F12ᵀ, and then a few columns. */
static inline Number *strips(const Factors *all, Front F, int part)
{
    Number *aligned = (Number *)(((uintptr_t)all->work + 63) / 64 * 64);
    return aligned + (int64_t)part * F.k * ((F.m + STRIP - 1) / STRIP * STRIP);
}

static void cut_into_strips(const Factors *all, Front F)
{
    copy_rows(strips(all, F, 0), F.L, F.m, F.m, F.k, STRIP);
    copy_rows(strips(all, F, 1), F.U + F.k, F.k + F.m, F.m, F.k, STRIP);
}

/* Column c of one strip of a tile. */
INLINED Vector column_of(const Vector sums[BROAD], int c)
{
#if PARTS == 1
    return sums[c];
#else
    Vector turned;
    for (int r = 0; r < VECTOR; r += 2)
        turned[r] = -sums[2 * c + 1][r + 1], turned[r + 1] = sums[2 * c + 1][r];
    return sums[2 * c] + turned;
#endif
}

/* The strips from row `top` on, times the columns that go to `to`. */
INLINED void add_tile(const Target *target, Number *const to[COLUMNS], int columns, int top,
                      int tall, const Vector *left, const double *right, int depth)
{
    const int32_t *places = target->places;
    for (int s = 0; s < tall; s++)
        for (int c = 0; c < COLUMNS; c++)
            __builtin_prefetch(to[c] + places[top + s * STRIP + STRIP - 1], 1);
    Vector sums[TALL][BROAD] = {{{0}}};
    for (int p = 0; p < depth; p++, left++, right += BROAD) {
#pragma GCC unroll 8
        for (int j = 0; j < BROAD; j++) {
#pragma GCC unroll 3
            for (int s = 0; s < tall; s++)
                sums[s][j] += left[s * depth] * right[j];
        }
    }
    Vector products[TALL][COLUMNS];
    for (int s = 0; s < tall; s++)
        for (int c = 0; c < COLUMNS; c++)
            products[s][c] = column_of(sums[s], c);
    for (int s = 0; s < tall; s++, top += STRIP) {
        int first = top < target->first_row ? target->first_row : top;
        int stop = top + STRIP > target->stop_row ? target->stop_row : top + STRIP;
        if (stop - first == STRIP && places[stop - 1] - places[first] == STRIP - 1)
            for (int c = 0; c < columns; c++)
                *(Vector *)(to[c] + places[first]) += products[s][c];
        else
            for (int r = first; r < stop; r++)
                for (int c = 0; c < COLUMNS; c++)
                    if (c < columns)
                        to[c][places[r]] += ((const Number *)&products[s][c])[r - top];
    }
}

/* Adds columns a…b of the product of some strips and the transpose of a column-major panel. */
static void add_columns(const Factors *all, Front F, Target target, const Number *left,
                        const Number *panel, int height, int a, int b)
{
    if (target.first_row >= target.stop_row)
        return;
    Number *right = strips(all, F, 2);
    copy_rows(right, panel + a, height, b - a, F.k, COLUMNS);
    for (int top = target.first_row / STRIP * STRIP; top < target.stop_row; top += TALL * STRIP) {
        const Vector *rows = (const Vector *)(left + (int64_t)top * F.k);
        for (int c = a; c < b; c += COLUMNS) {
            const double *factors = (const double *)(right + (c - a) * F.k);
            int columns = b - c < COLUMNS ? b - c : COLUMNS;
            Number *to[COLUMNS];
            for (int j = 0; j < COLUMNS; j++)
                to[j] = target.values + target.places[j < columns ? c + j : c] * target.height;
            if (target.stop_row - top > 2 * STRIP)
                add_tile(&target, to, columns, top, 3, rows, factors, F.k);
            else if (target.stop_row - top > STRIP)
                add_tile(&target, to, columns, top, 2, rows, factors, F.k);
            else
                add_tile(&target, to, columns, top, 1, rows, factors, F.k);
        }
    }
}

/* Adds the part that belongs to the front of border[a]. Returns where the next part starts. */
static int update(const Factors *all, Front from, int a)
{
    Front to = front(all, all->front_of[from.border[a]]);
    int b = a;
    int32_t *places = all->places;
    for (; b < from.m && from.border[b] < to.first + to.k; b++)
        places[b] = from.border[b] - to.first;
    for (int r = b, at = 0; r < from.m; r++, at++) {
        if (to.border[at] != from.border[r])
            at += find(to.border + at, to.m - at, from.border[r]);
        places[r] = to.k + at;
    }
    Target U = {to.U, places, to.k + to.m, a, from.m}, L = {to.L - to.k, places, to.m, b, from.m};
    add_columns(all, from, U, strips(all, from, 1), from.L, from.m, a, b);
    add_columns(all, from, L, strips(all, from, 0), from.U + from.k, from.k + from.m, a, b);
    return b;
}
