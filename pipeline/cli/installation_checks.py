"""The checks of `stillwake doctor`. Each returns one line, or raises."""

import mmap
import os
import sys
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path


def stillwake() -> str:
    return f"{version('stillwake')} on Python {sys.version.split()[0]}"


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
    system.mass.solvers.choice.direct = "mumps"
    if not np.allclose(rightmost(system).eigenvalues, [-2]):
        raise RuntimeError("a small saddle-point problem came out wrong")
    return f"solves a saddle point in PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))} with SLEPc"


def gmsh() -> str:
    from stillwake.mesh.built_in.catalogue import build_geometry

    cells = len(build_geometry("dfg", 0).cells)
    return f"{import_module('gmsh').__version__}, meshed {cells} triangles"


def cache() -> str:
    """Where a run would load compiled code from, and that it could."""
    from mpi4py import MPI

    from stillwake.core.runtime.compiled_code import allows_execution, built_for_all, cache_folder

    folder = cache_folder()
    used = built_for_all(MPI.COMM_SELF, lambda _: [])
    try:
        with tempfile.TemporaryFile(dir=used) as file:
            file.write(bytes(mmap.PAGESIZE))
            file.flush()
            mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_EXEC).close()
    except OSError as error:
        raise RuntimeError(f"code cannot be written and run in {used}: {error.strerror}") from None
    if used == folder:
        return f"{folder} can be written and executed"
    is_noexec = folder.exists() and not allows_execution(folder)
    state = "is mounted noexec" if is_noexec else "cannot be written"
    return f"{folder} {state}, so code runs from a temporary folder in {used.parent}"


def compiler() -> str:
    """In an empty cache, so that the compiler is called."""
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    from stillwake import core
    from stillwake.core.runtime.compiled_code import CompileError, compile_library, private_folder
    from stillwake.flow.compiler import compile_forms

    os.environ["XDG_CACHE_HOME"] = str(private_folder())
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    try:
        area = fem.assemble_scalar(*compile_forms(MPI.COMM_SELF, 1 * ufl.dx(square)))
    except CompileError as error:
        raise RuntimeError(f"a form does not compile: {error.gist}") from None
    if abs(area - 1) > 1e-12:
        raise RuntimeError(f"the unit square came out with the area {area}")
    for source in Path(core.__file__).parent.rglob("*.c"):
        try:
            compile_library(MPI.COMM_SELF, source)
        except CompileError as error:
            cause = f"solves will be slower without {source.name}: {error.gist}"
            raise RuntimeError(cause) from None
    return "compiles the sparse solver, and compiles and runs a form"


if __name__ == "__main__":
    checks = (stillwake, libraries, mpi, ranks, dolfinx, mumps, gmsh, cache, compiler)
    print({check.__name__: check for check in checks}[sys.argv[1]]())
