/* Preloaded into a rank, this reports each collective call through MPI's profiling interface.
 *
 * Every argument of these functions is an integer or a pointer, and none has more than ten. So
 * they are passed on as ten words, whatever types the MPI library gives to its handles. */

#define PARAMETERS \
    void *a1, void *a2, void *a3, void *a4, void *a5, void *a6, void *a7, void *a8, void *a9, void *a10

int PMPI_Comm_size(void *comm, int *size);

void (*observer)(void);

/* `comm` is the communicator's place among the arguments. */
#define OBSERVED(name, comm)                                           \
    int PMPI_##name(PARAMETERS);                                       \
    int MPI_##name(PARAMETERS) {                                       \
        int size = 1;                                                  \
        if (observer) PMPI_Comm_size(a##comm, &size);                  \
        if (size > 1) observer();                                      \
        return PMPI_##name(a1, a2, a3, a4, a5, a6, a7, a8, a9, a10);   \
    }

/* With the forms that do not block, and those of MPI 4 for large counts. */
#define FAMILY(name, nonblocking, comm) \
    OBSERVED(name, comm) OBSERVED(name##_c, comm) OBSERVED(nonblocking, comm) OBSERVED(nonblocking##_c, comm)

FAMILY(Bcast, Ibcast, 5)
FAMILY(Reduce, Ireduce, 7)
FAMILY(Allreduce, Iallreduce, 6)
FAMILY(Reduce_scatter, Ireduce_scatter, 6)
FAMILY(Reduce_scatter_block, Ireduce_scatter_block, 6)
FAMILY(Scan, Iscan, 6)
FAMILY(Exscan, Iexscan, 6)
FAMILY(Gather, Igather, 8)
FAMILY(Gatherv, Igatherv, 9)
FAMILY(Scatter, Iscatter, 8)
FAMILY(Scatterv, Iscatterv, 9)
FAMILY(Allgather, Iallgather, 7)
FAMILY(Allgatherv, Iallgatherv, 8)
FAMILY(Alltoall, Ialltoall, 7)
FAMILY(Alltoallv, Ialltoallv, 9)
OBSERVED(Barrier, 1)
OBSERVED(Ibarrier, 1)
OBSERVED(Comm_dup, 1)
OBSERVED(Comm_create, 1)
OBSERVED(Comm_split, 1)
OBSERVED(Comm_split_type, 1)
OBSERVED(Dist_graph_create_adjacent, 1)
