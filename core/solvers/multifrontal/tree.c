/* Groups the unknowns of a sparse matrix into dense fronts. See tree.py. */
#include <stdint.h>

/* The pattern is symmetric, and given by rows in the order of elimination. `leader` gets the last
   unknown of each unknown's front. `work` has room for 5 n numbers. */
void find_leaders(int64_t n, const int32_t *starts, const int32_t *columns, int64_t free_zeros,
                  int64_t *leader, int64_t *work)
{
    int64_t *parent = work, *seen = work + n, *border = work + 2 * n;
    int64_t *width = work + 3 * n, *zeros = work + 4 * n;

    /* Row i of L is what the paths from its entries to i cover in the elimination tree. */
    for (int64_t i = 0; i < n; i++) {
        parent[i] = -1, seen[i] = i, border[i] = 0, width[i] = 1, zeros[i] = 0;
        for (int64_t at = starts[i]; at < starts[i + 1]; at++)
            for (int64_t j = columns[at]; j < i && seen[j] != i; j = parent[j]) {
                seen[j] = i, border[j]++;
                if (parent[j] < 0)
                    parent[j] = i;
            }
    }

    /* A front joins its parent's if that stores few more zeros than a front's own overhead is
       worth, or few beside its size. */
    for (int64_t j = 0; j < n; j++) {
        int64_t p = parent[j];
        leader[j] = j;
        if (p < 0)
            continue;
        int64_t more = width[j] * (width[p] + border[p] - border[j]);
        int64_t all = zeros[j] + zeros[p] + more, both = width[j] + width[p];
        if (!more || all <= free_zeros + both * (both / 2 + border[p]) / 32)
            leader[j] = p, width[p] = both, zeros[p] = all;
    }
    for (int64_t j = n - 1; j >= 0; j--)
        leader[j] = leader[leader[j]];
}
