"""Builds a numerical kernel for the widest registers that all its ranks have."""

import ctypes
from pathlib import Path

from mpi4py import MPI

from stillwake.core.runtime.compiled_code import compile_library

# The compiler's options for registers of so many doubles.
_OPTIONS = {
    2: (),
    4: ("-mavx2", "-mfma"),
    8: ("-mavx512f", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"),
}


def compile_kernel(comm: MPI.Intracomm, source: Path, **macros: int) -> ctypes.CDLL:
    """With the macro VECTOR. Hosts that share the cache may differ, so each length has a file."""
    length = vector_length(comm)
    return compile_library(comm, source, *_OPTIONS[length], VECTOR=length, **macros)


def vector_length(comm: MPI.Intracomm) -> int:
    own = compile_library(comm, Path(__file__).with_suffix(".c")).vector_length()
    return comm.allreduce(own, MPI.MIN)
