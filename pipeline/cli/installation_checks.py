"""The checks of `stillwake doctor`. Each returns one line, or raises."""

import os
import sys
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path


def libraries() -> str:
    names = ("numpy", "scipy", "pydantic", "matplotlib", "h5py", "meshio", "jinja2")
    return ", ".join(f"{name} {version(name)}" for name in names if import_module(name))


def mpi() -> str:
    from mpi4py import MPI

    library = " ".join(MPI.Get_library_version().splitlines()[0].split())
    return f"{library}, mpi4py {version('mpi4py')}"


def ranks() -> str:
    from mpi4py import MPI

    if MPI.COMM_WORLD.allreduce(1) != 2:
        raise RuntimeError("it started separate copies, so it belongs to another MPI")
    return "2 ranks talk to each other" if MPI.COMM_WORLD.rank == 0 else ""


def dolfinx() -> str:
    *_, library = map(import_module, ("mpi4py.MPI", "dolfinx.fem.petsc", "dolfinx"))
    if not library.__version__.startswith("0.11"):
        raise RuntimeError(f"version {library.__version__} is installed, and 0.11 is needed")
    return str(library.__version__)


def mumps() -> str:
    import numpy as np

    from stillwake import load_system, rightmost
    from stillwake.core.runtime.petsc import PETSc

    # On Gᵀv = 0 only the second unknown is left, with the eigenvalue −2.
    system = load_system({"A": -np.diag([1, 2]), "G": [[1], [0]], "B": [[1], [1]], "C": [[1, 1]]})
    if not np.allclose(rightmost(system).eigenvalues, [-2]):
        raise RuntimeError("a small saddle-point problem came out wrong")
    return f"solves a saddle point in PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))} with SLEPc"


def gmsh() -> str:
    from stillwake.mesh.built_in.catalogue import build_geometry

    cells = len(build_geometry("dfg", 0).cells)
    return f"{import_module('gmsh').__version__}, meshed {cells} triangles"


def compiler() -> str:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    with tempfile.TemporaryDirectory() as cache:
        area = fem.assemble_scalar(fem.form(1 * ufl.dx(square), jit_options={"cache_dir": cache}))
    if abs(area - 1) > 1e-12:
        raise RuntimeError(f"the unit square came out with the area {area}")
    _compile_the_solver()
    return "compiles the sparse solver, and compiles and runs a form"


def _compile_the_solver() -> None:
    """A run would not tell of a failure here: it turns to MUMPS."""
    from mpi4py import MPI

    from stillwake.core import solvers
    from stillwake.core.runtime.compiled_code import compile_library
    from stillwake.core.runtime.errors import ComputationError

    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for source in Path(solvers.__file__).parent.rglob("*.c"):
            try:
                compile_library(MPI.COMM_SELF, source)
            except ComputationError as error:
                lines = str(error).splitlines()
                cause = next((line for line in lines if "error" in line), lines[0])
                raise RuntimeError(
                    f"solves will be slower without {source.name}: {cause}"
                ) from None


if __name__ == "__main__":
    checks = (libraries, mpi, ranks, dolfinx, mumps, gmsh, compiler)
    print({check.__name__: check for check in checks}[sys.argv[1]]())
