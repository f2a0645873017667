"""MPI and PETSc, imported in the one order that always finds libmpi."""

from mpi4py import MPI

from petsc4py import PETSc

__all__ = ["MPI", "PETSc"]
