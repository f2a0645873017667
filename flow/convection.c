/* Adds ∫ (v·∇)w · φ to N and ∫ w · φ to Mw, cell by cell. See convection.py for the tables.
   D is the dimension, and POINTS the number of quadrature points. w has W components, of which the
   first D are the velocity v. */
#include "kernel.h"

enum { NODES = (D + 1) * (D + 2) / 2, PADDED = 8 * (D - 1), AHEAD = 4 };

/* A vector runs over the quadrature points, and then over the nodes. */
void add_terms(long cells, const int nodes[][NODES], const double geometry[][D * D + 1][PADDED],
               const double shapes[D + 1][NODES][PADDED], const double tests[PADDED][PADDED],
               const double (*restrict w)[W], double (*restrict N)[W], double (*restrict Mw)[W])
{
    for (long cell = 0; cell < cells; cell++) {
        const double (*g)[PADDED] = geometry[cell];
        for (int i = 0; i < (D * D + 1) * PADDED; i += 8)
            __builtin_prefetch((const double *)(geometry + cell + 2) + i);
        /* The nodes are in the order of the files, so those of a cell lie far apart in memory. */
        for (int a = 0; a < NODES && cell + AHEAD < cells; a++) {
            const int node = nodes[cell + AHEAD][a];
            __builtin_prefetch(w + node);
            __builtin_prefetch(N + node, 1);
            __builtin_prefetch(Mw + node, 1);
        }
        double integrands[2 * W][PADDED], sums[2 * W][PADDED];
        for (int q = 0; q < POINTS; q += VECTOR) {
            /* Each component, and its reference derivatives. */
            Vector at[W][D + 1] = {{{0}}}, along[D] = {{0}};
#pragma GCC unroll 10
            for (int a = 0; a < NODES; a++)
#pragma GCC unroll 4
                for (int x = 0; x < W; x++)
#pragma GCC unroll 4
                    for (int d = 0; d <= D; d++)
                        at[x][d] += w[nodes[cell][a]][x] * *(const Vector *)(shapes[d][a] + q);
#pragma GCC unroll 3
            for (int r = 0; r < D; r++)
#pragma GCC unroll 3
                for (int x = 0; x < D; x++)
                    along[r] += *(const Vector *)(g[r * D + x] + q) * at[x][0];
#pragma GCC unroll 4
            for (int x = 0; x < W; x++) {
                Vector term = {0};
#pragma GCC unroll 3
                for (int r = 0; r < D; r++)
                    term += along[r] * at[x][1 + r];
                *(Vector *)(integrands[x] + q) = term;
                *(Vector *)(integrands[W + x] + q) = *(const Vector *)(g[D * D] + q) * at[x][0];
            }
        }

        for (int a = 0; a < NODES; a += VECTOR) {
            Vector tested[2 * W] = {{0}};
            for (int q = 0; q < POINTS; q++)
#pragma GCC unroll 8
                for (int k = 0; k < 2 * W; k++)
                    tested[k] += integrands[k][q] * *(const Vector *)(tests[q] + a);
#pragma GCC unroll 8
            for (int k = 0; k < 2 * W; k++)
                *(Vector *)(sums[k] + a) = tested[k];
        }

        for (int a = 0; a < NODES; a++)
            for (int x = 0; x < W; x++) {
                N[nodes[cell][a]][x] += sums[x][a];
                Mw[nodes[cell][a]][x] += sums[W + x][a];
            }
    }
}
