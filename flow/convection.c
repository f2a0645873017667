/* Adds ∫ (w·∇)w · φ to N and ∫ w · φ to Mw, cell by cell. See convection.py for the tables.
   Loops are padded to 8, so that the compiler turns them into vector instructions. */
enum { NODES = 6, PADDED = 8 };

/* Nodes that share the cache may differ, so the instructions are chosen when the library loads. */
#if defined(__x86_64__) && defined(__gnu_linux__) && __GNUC__ >= 6
__attribute__((target_clones("fma", "default")))
#endif
void add_terms(long cells, const int nodes[][NODES], const double geometry[][5][PADDED],
               const double shapes[3][NODES][PADDED], const double tests[PADDED][PADDED],
               const double (*restrict w)[2], double (*restrict N)[2], double (*restrict Mw)[2])
{
    for (long cell = 0; cell < cells; cell++) {
        /* Each component, and its two reference derivatives, at the quadrature points. */
        double at[2][3][PADDED] = {{{0}}};
        for (int x = 0; x < 2; x++)
            for (int d = 0; d < 3; d++)
                for (int a = 0; a < NODES; a++)
                    for (int q = 0; q < PADDED; q++)
                        at[x][d][q] += w[nodes[cell][a]][x] * shapes[d][a][q];

        const double (*g)[PADDED] = geometry[cell];
        double integrands[4][PADDED];
        for (int x = 0; x < 2; x++)
            for (int q = 0; q < PADDED; q++) {
                double along_xi = g[0][q] * at[0][0][q] + g[1][q] * at[1][0][q];
                double along_eta = g[2][q] * at[0][0][q] + g[3][q] * at[1][0][q];
                integrands[x][q] = along_xi * at[x][1][q] + along_eta * at[x][2][q];
                integrands[2 + x][q] = g[4][q] * at[x][0][q];
            }

        double sums[4][NODES] = {{0}};
        for (int k = 0; k < 4; k++)
            for (int q = 0; q < PADDED; q++)
                for (int a = 0; a < NODES; a++)
                    sums[k][a] += integrands[k][q] * tests[q][a];

        for (int a = 0; a < NODES; a++)
            for (int x = 0; x < 2; x++) {
                N[nodes[cell][a]][x] += sums[x][a];
                Mw[nodes[cell][a]][x] += sums[2 + x][a];
            }
    }
}
