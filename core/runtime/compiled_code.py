"""Our own C files, and the cache for compiled code, which a killed run cannot leave blocked."""

import ctypes
import fcntl
import os
import platform
import shlex
import sysconfig
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from stillwake.core.runtime.error_agreement import together
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.interrupts import run_child
from stillwake.core.runtime.parallel import on_root


def compile_library(comm: MPI.Intracomm, source: Path, **macros: int) -> ctypes.CDLL:
    """One of our own C files, built with the compiler that builds the forms."""
    flags = [f"-D{name}={value}" for name, value in macros.items()]
    version = zlib.crc32(source.read_bytes() + " ".join(flags).encode())
    with locked_cache(comm) as cache:
        library = cache / f"{source.stem}-{platform.machine()}-{version}.so"
        on_root(comm, lambda: _build(source, flags, library))
        with together(comm):
            try:
                return ctypes.CDLL(str(library))
            except OSError as error:
                raise compile_failure(cache, error) from None


def _build(source: Path, flags: list[str], library: Path) -> None:
    if library.exists():
        return
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    partial = library.with_suffix(f".{platform.node()}-{os.getpid()}")
    try:
        built = run_child([*compiler, "-O3", "-shared", "-fPIC", *flags, "-o", partial, source])
        if built.returncode:
            words = built.stderr.decode(errors="replace").strip()
            raise OSError(f"{compiler[0]} exited with {built.returncode}. {words}")
        with partial.open("rb") as stream:
            os.fsync(stream.fileno())
        partial.replace(library)
    except OSError as error:
        raise compile_failure(library.parent, error) from None
    finally:
        partial.unlink(missing_ok=True)


def compile_failure(cache: Path, cause: object) -> ComputationError:
    return ComputationError(
        f"The C code did not compile in {cache}: {cause}\nIt needs a C "
        "compiler, Python's headers and room on that disk. Run `stillwake doctor`."
    )


@contextmanager
def locked_cache(comm: MPI.Intracomm) -> Iterator[Path]:
    with ExitStack() as stack:
        yield on_root(comm, lambda: _claim_cache(stack))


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
