"""The structure that MUMPS's C interface takes, and the proof that the library lays it out so.

PETSc links MUMPS, but may come without its headers. The fields are those of dmumps_c.h in MUMPS
5.8. PETSc builds only with a MUMPS whose integers have 32 bits.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from ctypes import c_char, c_double, c_int32, c_int64, c_void_p
from enum import IntEnum
from functools import cache

from mpi4py import MPI

import numpy as np

from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.mumps.instance import whole_count

_VERSION = b"5.8."
# The matrix, the right-hand sides and the solutions all stay distributed.
_CONTROLS = {18: 3, 20: 10, 21: 1}
# In thousandths, between the sides of a separator. With METIS's own 200, ranks wait in a solve.
_IMBALANCE = 50


class Job(IntEnum):
    START = -1
    END = -2
    FREE_FACTORS = -4
    ANALYSE = 1
    FACTOR = 2
    SOLVE = 3


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Structure(ctypes.Structure):
    """DMUMPS_STRUC_C. MUMPS counts from 1, so ICNTL(7) is `icntl[6]`."""

    _fields_ = [
        *_fields(c_int32, "sym par job comm_fortran"),
        ("icntl", c_int32 * 60),
        ("keep", c_int32 * 500),
        ("cntl", c_double * 15),
        ("dkeep", c_double * 230),
        ("keep8", c_int64 * 150),
        *_fields(c_int32, "n nblk nz_alloc nz"),
        ("nnz", c_int64),
        *_fields(c_void_p, "irn jcn a"),
        ("nz_loc", c_int32),
        ("nnz_loc", c_int64),
        *_fields(c_void_p, "irn_loc jcn_loc a_loc"),
        ("nelt", c_int32),
        *_fields(c_void_p, "eltptr eltvar a_elt blkptr blkvar perm_in"),
        ("sym_perm", ctypes.POINTER(c_int32)),
        *_fields(c_void_p, "uns_perm colsca rowsca"),
        *_fields(c_int32, "colsca_from_mumps rowsca_from_mumps"),
        *_fields(c_void_p, "colsca_loc rowsca_loc rowind colind pivots"),
        *_fields(c_void_p, "rhs redrhs rhs_sparse sol_loc rhs_loc rhsintr"),
        *_fields(c_void_p, "irhs_sparse irhs_ptr isol_loc irhs_loc glob2loc_rhs glob2loc_sol"),
        *_fields(c_int32, "nrhs lrhs lredrhs nz_rhs lsol_loc nloc_rhs lrhs_loc nsol_loc"),
        *_fields(c_int32, "schur_mloc schur_nloc schur_lld mblock nblock nprow npcol ld_rhsintr"),
        *_fields(c_int32 * 80, "info infog"),
        *_fields(c_double * 40, "rinfo rinfog"),
        ("deficiency", c_int32),
        *_fields(c_void_p, "pivnul_list mapping singular_values"),
        ("size_schur", c_int32),
        *_fields(c_void_p, "listvar_schur schur wk_user"),
        ("version_number", c_char * 32),
        ("paths", c_char * (1024 + 256 + 1024)),
        ("lwk_user", c_int32),
        ("saving", c_char * (1024 + 256)),
        ("metis_options", c_int32 * 40),
        # Room for what another version may add.
        ("rest", c_char * 2**16),
    ]
    lwk_user: int

    def start(self, comm: Comm) -> None:
        """With no output. The first five fields lie alike in all versions."""
        self.sym, self.par, self._comm = 0, 1, comm
        self.run(Job.START)
        self.icntl[:4] = [0] * 4

    def run(self, job: Job) -> int:
        """Returns the status, which all ranks share. Positive ones are warnings, and give 0."""
        # By this call on the communicator, `guard_ranks` sees that a collective one follows.
        self.job, self.comm_fortran = job, self._comm.py2f()
        function = _function()
        assert function is not None
        function(ctypes.byref(self))
        return min(self.infog[0], 0)

    def analyse(self, size: int, entries: np.ndarray, controls: dict[int, int]) -> int:
        """`entries` are this rank's row and column numbers, and must outlive the instance."""
        for number, value in (_CONTROLS | controls).items():
            self.icntl[number - 1] = value
        # MUMPS sets one of METIS's options, NUMBERING. In each version, UFACTOR stands before that.
        if (options := list(self.metis_options)).count(-1) == len(options) - 1 and 1 in options:
            self.metis_options[options.index(1) - 1] = _IMBALANCE
        self.n, self.nnz_loc = size, entries.shape[1]
        self.irn_loc, self.jcn_loc = (numbers.ctypes.data for numbers in entries)
        return self.run(Job.ANALYSE)

    def factor(self, values: Array) -> int:
        if not self.lwk_user:
            # MUMPS would take fresh pages each time, which adds a quarter to a factorisation in 2D.
            # If this fails, MUMPS tries itself, and tells all ranks.
            with suppress(MemoryError):
                self._workspace = np.empty(whole_count(self.info[7]))
                self.wk_user, self.lwk_user = self._workspace.ctypes.data, self.info[7]
        self.a_loc = values.ctypes.data
        status = self.run(Job.FACTOR)
        # A solve does not read them.
        self.a_loc = 0
        return status

    def free_factors(self) -> int:
        status = self.run(Job.FREE_FACTORS)
        self._workspace, self.wk_user, self.lwk_user = np.empty(0), 0, 0
        return status

    def solve(self, rows: np.ndarray, rhs: Array, transposed: bool) -> tuple[np.ndarray, Array]:
        """From these rows of a column-major block, the solution's rows of this rank's pivots."""
        self.icntl[8] = 0 if transposed else 1
        self.nrhs, self.nloc_rhs, self.lrhs_loc = rhs.shape[1], len(rows), len(rows)
        self.irhs_loc, self.rhs_loc = rows.ctypes.data, rhs.ctypes.data
        self.lsol_loc = self.info[22]
        pivots = np.empty(self.lsol_loc, np.int32)
        solution = np.empty((self.lsol_loc, self.nrhs), order="F")
        self.isol_loc, self.sol_loc = pivots.ctypes.data, solution.ctypes.data
        self.run(Job.SOLVE)
        return pivots, solution


@cache
def is_proven() -> bool:
    """Whether the library has its version where we expect it, and then solves a known system."""
    vendor, version = MPI.get_vendor()
    # PETSc keeps distributed right-hand sides from these too, for a fault of their Fortran calls.
    if _function() is None or (vendor == "MPICH" and version < (4, 0, 0)):
        return False
    structure = Structure()
    structure.start(MPI.COMM_SELF)
    try:
        return structure.version_number.startswith(_VERSION) and _solves_a_known_system(structure)
    finally:
        structure.run(Job.END)


def _solves_a_known_system(structure: Structure) -> bool:
    """With every field that we use."""
    matrix = np.array([[4.0, 1.0, 2.0], [-1.0, 5.0, 3.0], [0.5, -2.0, 6.0]])
    right = np.array([[1.0, -4.0], [2.0, 5.0], [3.0, 7.0]])
    entries = np.indices(matrix.shape, np.int32).reshape(2, -1) + np.int32(1)
    rows = np.array([1, 2, 3], np.int32)
    structure.perm_in = rows.ctypes.data
    if structure.analyse(3, entries, {7: 1}) or structure.factor(matrix.ravel()):
        return False
    if (structure.info[2], structure.info[22], sorted(structure.sym_perm[:3])) != (9, 3, [1, 2, 3]):
        return False
    for transposed in (False, True):
        rhs = np.asfortranarray((matrix.T if transposed else matrix) @ right)
        pivots, found = structure.solve(rows, rhs, transposed)
        if sorted(pivots) != [1, 2, 3] or not np.allclose(found, right[pivots - 1], 1e-12, 0):
            return False
    # KEEP8(24) is the length of the workspace that MUMPS was lent.
    return structure.keep8[23] == structure.lwk_user and not structure.free_factors()


@cache
def _function() -> Callable | None:
    # MUMPS serves one thread at a time, so the call keeps the interpreter's lock.
    return getattr(ctypes.PyDLL(PETSc.__file__), "dmumps_c", None)
