/* What the numerical kernels share. VECTOR is the number of doubles in the widest register. */
#ifndef VECTOR
#define VECTOR 2
#endif
#define INLINED static inline __attribute__((always_inline))
typedef double Vector __attribute__((vector_size(8 * VECTOR), aligned(8), may_alias));
