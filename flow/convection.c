/* Adds ∫ (w·∇)w · φ to N and ∫ w · φ to Mw, cell by cell. See convection.py for the tables.
   D is the dimension, and POINTS the number of quadrature points. */
enum { NODES = (D + 1) * (D + 2) / 2, PADDED = 8 * (D - 1), LANES = 4 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#ifndef VECTOR
#define VECTOR 2
#endif
typedef double Vector __attribute__((vector_size(8 * VECTOR), aligned(8), may_alias));

/* For one flow. A vector runs over the quadrature points, and then over the nodes. */
void add_terms(long cells, const int nodes[][NODES], const double geometry[][D * D + 1][PADDED],
               const double shapes[D + 1][NODES][PADDED], const double tests[PADDED][PADDED],
               const double (*restrict w)[D], double (*restrict N)[D], double (*restrict Mw)[D])
{
    for (long cell = 0; cell < cells; cell++) {
        const double (*g)[PADDED] = geometry[cell];
        double integrands[2 * D][PADDED], sums[2 * D][PADDED];
        for (int q = 0; q < POINTS; q += VECTOR) {
            /* Each component, and its reference derivatives. */
            Vector at[D][D + 1] = {{{0}}}, along[D] = {{0}};
            for (int a = 0; a < NODES; a++)
                for (int x = 0; x < D; x++)
                    for (int d = 0; d <= D; d++)
                        at[x][d] += w[nodes[cell][a]][x] * *(const Vector *)(shapes[d][a] + q);
            for (int r = 0; r < D; r++)
                for (int x = 0; x < D; x++)
                    along[r] += *(const Vector *)(g[r * D + x] + q) * at[x][0];
            for (int x = 0; x < D; x++) {
                Vector term = {0};
                for (int r = 0; r < D; r++)
                    term += along[r] * at[x][1 + r];
                *(Vector *)(integrands[x] + q) = term;
                *(Vector *)(integrands[D + x] + q) = *(const Vector *)(g[D * D] + q) * at[x][0];
            }
        }

        for (int a = 0; a < NODES; a += VECTOR) {
            Vector tested[2 * D] = {{0}};
            for (int q = 0; q < POINTS; q++)
                for (int k = 0; k < 2 * D; k++)
                    tested[k] += integrands[k][q] * *(const Vector *)(tests[q] + a);
            for (int k = 0; k < 2 * D; k++)
                *(Vector *)(sums[k] + a) = tested[k];
        }

        for (int a = 0; a < NODES; a++)
            for (int x = 0; x < D; x++) {
                N[nodes[cell][a]][x] += sums[x][a];
                Mw[nodes[cell][a]][x] += sums[D + x][a];
            }
    }
}

/* For LANES flows, whose values lie side by side. They share each read of the tables. */
void add_terms_in_lanes(long cells, const int nodes[][NODES],
                        const double geometry[][D * D + 1][PADDED],
                        const double shapes[D + 1][NODES][PADDED],
                        const double tests[PADDED][PADDED], const Lanes (*restrict w)[D],
                        Lanes (*restrict N)[D], Lanes (*restrict Mw)[D])
{
    for (long cell = 0; cell < cells; cell++) {
        Lanes own[NODES][D], integrands[POINTS][2 * D];
        for (int a = 0; a < NODES; a++)
            for (int x = 0; x < D; x++)
                own[a][x] = w[nodes[cell][a]][x];

        const double (*g)[PADDED] = geometry[cell];
        for (int q = 0; q < POINTS; q++) {
            Lanes at[D][D + 1], along[D];
            for (int x = 0; x < D; x++)
                for (int d = 0; d <= D; d++)
                    at[x][d] = own[0][x] * shapes[d][0][q];
            for (int a = 1; a < NODES; a++)
                for (int x = 0; x < D; x++)
                    for (int d = 0; d <= D; d++)
                        at[x][d] += own[a][x] * shapes[d][a][q];
            for (int r = 0; r < D; r++) {
                along[r] = g[r * D][q] * at[0][0];
                for (int x = 1; x < D; x++)
                    along[r] += g[r * D + x][q] * at[x][0];
            }
            for (int x = 0; x < D; x++) {
                Lanes term = along[0] * at[x][1];
                for (int r = 1; r < D; r++)
                    term += along[r] * at[x][1 + r];
                integrands[q][x] = term;
                integrands[q][D + x] = g[D * D][q] * at[x][0];
            }
        }

        for (int a = 0; a < NODES; a++)
            for (int x = 0; x < D; x++) {
                Lanes convection = N[nodes[cell][a]][x], momentum = Mw[nodes[cell][a]][x];
                for (int q = 0; q < POINTS; q++) {
                    convection += integrands[q][x] * tests[q][a];
                    momentum += integrands[q][D + x] * tests[q][a];
                }
                N[nodes[cell][a]][x] = convection;
                Mw[nodes[cell][a]][x] = momentum;
            }
    }
}
