/* Solves with the finished factors. */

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

/* Half of a solve. X has a row of `width` ≤ WIDEST doubles for each unknown. */
void sweep(const Factors *all, int64_t start, int64_t stop, int back, int width, double *X)
{
    switch (width) {
        FOR_WIDTH(2) FOR_WIDTH(4) FOR_WIDTH(6) FOR_WIDTH(8)
#if PARTS == 1
        FOR_WIDTH(1) FOR_WIDTH(3) FOR_WIDTH(5) FOR_WIDTH(7)
#endif
    }
}

/* Adds the transpose of a packed matrix, times x, to y. */
static void add_transposed(const Number *packed, int rows, int columns, const Number *restrict x,
                           Number *restrict y)
{
    for (int top = 0; top < rows; top += ROWS) {
        int height = rows - top < ROWS ? rows - top : ROWS;
        for (int c = 0; c < columns; c++)
            for (int r = 0; r < height; r++)
                y[c] += *packed++ * x[top + r];
    }
}

/* A whole solve with the transpose, for one column: Uᵀ up the tree, and then Lᵀ down it. */
void solve_transposed(const Factors *all, int64_t fronts, Number *x)
{
    Number *y = all->work;
    for (int64_t f = 0; f < fronts; f++) {
        Front F = front(all, f);
        memset(y, 0, sizeof(Number) * (F.k + F.m));
        add_transposed(F.U, F.k, F.k + F.m, x + F.first, y);
        memcpy(x + F.first, y, sizeof(Number) * F.k);
        for (int r = 0; r < F.m; r++)
            x[F.border[r]] += y[F.k + r];
    }
    for (int64_t f = fronts - 1; f >= 0; f--) {
        Front F = front(all, f);
        for (int r = 0; r < F.m; r++)
            y[r] = x[F.border[r]];
        add_transposed(F.L, F.m, F.k, y, x + F.first);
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
