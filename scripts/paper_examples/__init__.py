"""The experiments of Hamadi, Jbilou and Ratnani, on a channel that stands in for their flow."""

# libmpi must be loaded before PETSc and DOLFINx.
from mpi4py import MPI  # noqa: F401
