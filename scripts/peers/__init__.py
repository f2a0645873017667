"""The methods that Stillwake is measured against. All are serial."""

# libmpi must be loaded before PETSc and DOLFINx.
from mpi4py import MPI  # noqa: F401
