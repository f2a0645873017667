/* Adds ∫ (w·∇)w · φ to N and ∫ w · φ to Mw, cell by cell. See convection.py for the tables.
   D is the dimension, and POINTS the number of quadrature points. */
enum { NODES = (D + 1) * (D + 2) / 2, PADDED = 8 * (D - 1), LANES = 4 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Nodes that share the cache may differ, so the instructions are chosen when the library loads. */
#if defined(__x86_64__) && defined(__gnu_linux__) && __GNUC__ >= 6
#define CLONED __attribute__((target_clones("fma", "default")))
#else
#define CLONED
#endif

/* For one flow. Loops are padded, so that the compiler turns them into vector instructions. */
CLONED
void add_terms(long cells, const int nodes[][NODES], const double geometry[][D * D + 1][PADDED],
               const double shapes[D + 1][NODES][PADDED], const double tests[PADDED][PADDED],
               const double (*restrict w)[D], double (*restrict N)[D], double (*restrict Mw)[D])
{
    for (long cell = 0; cell < cells; cell++) {
        /* Each component, and its reference derivatives, at the quadrature points. */
        double at[D][D + 1][PADDED] = {{{0}}};
        for (int x = 0; x < D; x++)
            for (int d = 0; d <= D; d++)
                for (int a = 0; a < NODES; a++)
                    for (int q = 0; q < PADDED; q++)
                        at[x][d][q] += w[nodes[cell][a]][x] * shapes[d][a][q];

        const double (*g)[PADDED] = geometry[cell];
        double along[D][PADDED] = {{0}}, integrands[2 * D][PADDED] = {{0}};
        for (int r = 0; r < D; r++)
            for (int x = 0; x < D; x++)
                for (int q = 0; q < PADDED; q++)
                    along[r][q] += g[r * D + x][q] * at[x][0][q];
        for (int x = 0; x < D; x++)
            for (int q = 0; q < PADDED; q++) {
                for (int r = 0; r < D; r++)
                    integrands[x][q] += along[r][q] * at[x][1 + r][q];
                integrands[D + x][q] = g[D * D][q] * at[x][0][q];
            }

        double sums[2 * D][NODES] = {{0}};
        for (int k = 0; k < 2 * D; k++)
            for (int q = 0; q < PADDED; q++)
                for (int a = 0; a < NODES; a++)
                    sums[k][a] += integrands[k][q] * tests[q][a];

        for (int a = 0; a < NODES; a++)
            for (int x = 0; x < D; x++) {
                N[nodes[cell][a]][x] += sums[x][a];
                Mw[nodes[cell][a]][x] += sums[D + x][a];
            }
    }
}

/* For LANES flows, whose values lie side by side. They share each read of the tables. */
CLONED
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
