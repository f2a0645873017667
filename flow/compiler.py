"""Compiles forms and kernels into a cache that a killed run cannot leave blocked."""

import ctypes
import fcntl
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

from stillwake.core.errors import ComputationError
from stillwake.core.files.storage import whole_file
from stillwake.core.parallel import on_root, together


def compile_forms(comm: MPI.Intracomm, *forms: ufl.Form) -> list[dolfinx.fem.Form]:
    with _compiling(comm) as cache:
        return [dolfinx.fem.form(form, jit_options={"cache_dir": cache}) for form in forms]


def compile_library(comm: MPI.Intracomm, source: Path) -> ctypes.CDLL:
    """One of our own C files, built with the compiler that builds the forms."""
    with _compiling(comm) as cache:
        library = cache / f"{source.stem}-{platform.machine()}-{zlib.crc32(source.read_bytes())}.so"
        with together(comm):
            if comm.rank == 0 and not library.exists():
                compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
                with whole_file(library) as partial:
                    command = [
                        *compiler,
                        "-O3",
                        "-shared",
                        "-fPIC",
                        "-o",
                        str(partial),
                        str(source),
                    ]
                    subprocess.run(command, check=True, capture_output=True)
        with together(comm):
            return ctypes.CDLL(str(library))


@contextmanager
def _compiling(comm: MPI.Intracomm) -> Iterator[Path]:
    with ExitStack() as stack:
        cache = on_root(comm, lambda: _claim_cache(stack))
        try:
            yield cache
        except Exception as error:
            raise ComputationError(
                f"The finite-element code did not compile in {cache}: {error}\nIt needs a C "
                "compiler, Python's headers and room on that disk. Run `stillwake doctor`."
            ) from None


def _claim_cache(stack: ExitStack) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = home / "stillwake" / "forms"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((cache / "lock").open("w"))
    except OSError:
        # Compute nodes often cannot write to the home folder.
        return Path(stack.enter_context(tempfile.TemporaryDirectory(dir=Path.cwd())))
    with suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_EX)
        # FFCx takes a source file without its marker for a compilation in progress, and waits.
        for source in cache.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
    return cache
