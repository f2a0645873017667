/* Products with tall, narrow, column-major blocks. See products.py. */
#include <stdint.h>

#include "kernel.h"

/* The bytes of one of PETSc's integers. */
#if INDEX_BYTES == 8
typedef int64_t Index;
#else
typedef int32_t Index;
#endif

/* A tile of LEFT × RIGHT vectors takes 3/4 of the registers. CHUNK rows of the narrow block stay in
   the cache while the wide one passes, DEPTH columns at a time. A sparse matrix is read once for
   GROUP columns. */
enum { LEFT = VECTOR == 8 ? 6 : 3, RIGHT = 4, TALL = LEFT * VECTOR, CHUNK = 1008, DEPTH = 16 };
enum { GROUP = 8 };

typedef struct {
    double *values;
    int64_t rows, columns, stride;
} Block;

static inline int64_t least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline double *entry(const Block *X, int64_t row, int64_t column)
{
    return X->values + column * X->stride + row;
}

/* Each width of a tile gets code of its own, so that its sums stay in the registers. */
#define FOR_WIDTH(tile, width, ...)                                                              \
    ((width) == 1   ? tile(1, __VA_ARGS__)                                                       \
     : (width) == 2 ? tile(2, __VA_ARGS__)                                                       \
     : (width) == 3 ? tile(3, __VA_ARGS__)                                                       \
                    : tile(RIGHT, __VA_ARGS__))

INLINED void add_inner_tile(int right, const Block *X, int64_t a, const Block *Y, int64_t b,
                            int64_t top, double *product)
{
    const double *x[LEFT], *y = entry(Y, top, b);
    for (int i = 0; i < LEFT; i++)
        x[i] = entry(X, top, least(a + i, X->columns - 1));
    const int64_t rows = least(CHUNK, X->rows - top), stride = Y->stride;
    Vector sums[LEFT][RIGHT] = {{{0}}};
    int64_t r = 0;
    for (; r + VECTOR <= rows; r += VECTOR)
        for (int j = 0; j < right; j++)
            for (int i = 0; i < LEFT; i++)
                sums[i][j] += *(const Vector *)(x[i] + r) * *(const Vector *)(y + j * stride + r);
    for (int i = 0; i < LEFT; i++)
        for (int j = 0; j < right; j++) {
            double sum = 0;
            for (int lane = 0; lane < VECTOR; lane++)
                sum += sums[i][j][lane];
            for (int64_t rest = r; rest < rows; rest++)
                sum += x[i][rest] * y[j * stride + rest];
            if (a + i < X->columns)
                product[(a + i) * Y->columns + b + j] += sum;
        }
}

/* Adds XᵀY to a row-major matrix. Y is the narrower block. */
void add_inner(const Block *X, const Block *Y, double *product)
{
    for (int64_t top = 0; top < X->rows; top += CHUNK)
        for (int64_t a = 0; a < X->columns; a += LEFT)
            for (int64_t b = 0; b < Y->columns; b += RIGHT)
                FOR_WIDTH(add_inner_tile, Y->columns - b, X, a, Y, b, top, product);
}

INLINED void add_combined_tile(int right, const Block *X, int64_t a, const Block *Y, int64_t b,
                               int64_t top, const double *C)
{
    const int64_t depth = least(DEPTH, X->columns - a), width = Y->columns;
    Vector sums[LEFT][RIGHT];
    for (int i = 0; i < LEFT; i++)
        for (int j = 0; j < right; j++)
            sums[i][j] = ((const Vector *)entry(Y, top, b + j))[i];
    for (int64_t p = a; p < a + depth; p++)
        for (int j = 0; j < right; j++)
            for (int i = 0; i < LEFT; i++)
                sums[i][j] += ((const Vector *)entry(X, top, p))[i] * C[p * width + b + j];
    for (int i = 0; i < LEFT; i++)
        for (int j = 0; j < right; j++)
            ((Vector *)entry(Y, top, b + j))[i] = sums[i][j];
}

/* Adds X C to Y. C is row-major. */
void add_combination(const Block *wide, const Block *narrow, const double *C)
{
    const Block X = *wide, Y = *narrow;
    const int64_t whole = X.rows / TALL * TALL;
    for (int64_t top = 0; top < whole; top += CHUNK)
        for (int64_t a = 0; a < X.columns; a += DEPTH)
            for (int64_t r = top; r < least(top + CHUNK, whole); r += TALL) {
                for (int64_t p = a; p < least(a + DEPTH, X.columns); p++)
                    for (int i = 0; i < TALL; i += 8)
                        __builtin_prefetch(entry(&X, r + 3 * TALL + i, p), 0, 3);
                for (int64_t b = 0; b < Y.columns; b += RIGHT)
                    FOR_WIDTH(add_combined_tile, Y.columns - b, &X, a, &Y, b, r, C);
            }
    for (int64_t a = 0; a < X.columns; a++)
        for (int64_t b = 0; b < Y.columns; b++)
            for (int64_t r = whole; r < X.rows; r++)
                *entry(&Y, r, b) += *entry(&X, r, a) * C[a * Y.columns + b];
}

/* Writes the columns of X row by row, `width` ≤ GROUP to a row, so that an entry of a sparse matrix
   meets them all in one read. */
void interleave(const Block *X, int64_t width, double *restrict rows)
{
    for (int64_t top = 0; top < X->rows; top += TALL)
        for (int64_t j = 0; j < width; j++) {
            const double *column = entry(X, 0, least(j, X->columns - 1));
            for (int64_t r = top; r < least(top + TALL, X->rows); r++)
                rows[r * width + j] = column[r];
        }
}

/* A row is cut into parts that fit a register. The compiler would keep a longer one in memory. */
#define SPARSE_GROUP(width)                                                                      \
    {                                                                                            \
        enum { LANES = width < VECTOR ? width : VECTOR, SPANS = width / LANES };                 \
        typedef double Part __attribute__((vector_size(8 * LANES), aligned(8), may_alias));      \
        const Part *parts = (const Part *)rows;                                                  \
        for (int64_t r = 0; r < Y.rows; r++) {                                                   \
            Part even[SPANS] = {{0}}, odd[SPANS] = {{0}};                                        \
            int64_t at = starts[r];                                                              \
            for (; at + 1 < starts[r + 1]; at += 2)                                              \
                for (int k = 0; k < SPANS; k++) {                                                \
                    even[k] += values[at] * parts[(int64_t)columns[at] * SPANS + k];             \
                    odd[k] += values[at + 1] * parts[(int64_t)columns[at + 1] * SPANS + k];      \
                }                                                                                \
            for (int k = 0; k < SPANS; k++) {                                                    \
                if (at < starts[r + 1])                                                          \
                    even[k] += values[at] * parts[(int64_t)columns[at] * SPANS + k];             \
                const Part sum = even[k] + odd[k];                                               \
                for (int j = 0; j < LANES; j++)                                                  \
                    if (k * LANES + j < Y.columns)                                               \
                        *entry(&Y, r, k * LANES + j) = sum[j];                                   \
            }                                                                                    \
        }                                                                                        \
    }

/* Y = A X for the rows of a CSR matrix A from `first` on, where X is interleaved in `rows`. */
void sparse_times(const Index *starts, const Index *columns, const double *values, int64_t first,
                  int64_t width, const double *rows, const Block *product)
{
    const Block Y = *product;
    starts += first;
    if (width == 2)
        SPARSE_GROUP(2)
    else if (width == 4)
        SPARSE_GROUP(4)
    else
        SPARSE_GROUP(8)
}
