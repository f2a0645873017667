/* The storage of the factors.

   A front has k pivots and a border of m later unknowns. Its storage is two column-major panels:
   L, which starts as F21 and ends as −F21 F11⁻¹, and U, which starts as [F11 F12]ᵀ and ends as
   F11⁻¹ [I −F12]. So each half of a solve is one product for each front. All L come first, and
   then all U from the last front to the first: a solve reads the factors in one sweep.

   Threads work on subtrees, whose unknowns come before `top`. Each has its own `Factors`, which
   differ only in their work space and their number.

   PARTS is 1 for real numbers, and 2 for complex ones. Kernels see those as pairs of doubles. */
#include <stdint.h>
#include <string.h>

#include "kernel.h"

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
