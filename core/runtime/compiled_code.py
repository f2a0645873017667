"""Compiled code: rank 0 builds it into its cache, and hands it to the ranks that lack it.

So the cache may be shared or local to each host. Where it is read-only or forbids execution, a
process loads copies from a folder of its own.
"""

import atexit
import ctypes
import fcntl
import os
import platform
import shlex
import shutil
import sysconfig
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from stillwake.core.runtime.error_agreement import together
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.interrupts import run_child
from stillwake.core.runtime.parallel import on_root

type Build = Callable[[Path], list[Path]]
"""Builds in a folder what is not there yet, and gives the files, the last of them made last."""

_SHARED_HEADER = Path(__file__).with_name("kernel.h")
_loaded: dict[Path, ctypes.CDLL] = {}


class CompileError(ComputationError):
    @property
    def gist(self) -> str:
        """The line that says most about the cause."""
        lines = str(self).splitlines()
        return next((line for line in lines if "error" in line), lines[0].partition(": ")[2])


def compile_failure(folder: Path, cause: object) -> CompileError:
    return CompileError(
        f"The C code did not compile in {folder}: {cause}\nIt needs a C "
        "compiler, Python's headers and room on that disk. Run `stillwake doctor`."
    )


def compile_library(comm: MPI.Intracomm, source: Path, *options: str, **macros: int) -> ctypes.CDLL:
    """One of our own C files, built with the compiler that builds the forms."""
    flags = [*options, *(f"-D{name}={value}" for name, value in macros.items())]
    files = source, _SHARED_HEADER, *sorted(source.parent.glob("*.h"))
    texts = [file.read_bytes() for file in files]
    version = zlib.crc32(b"".join(texts) + " ".join(flags).encode())
    name = f"{source.stem}-{platform.machine()}-{version}.so"
    cached = cache_folder() / name
    if comm.allreduce(cached not in _loaded):
        folder = built_for_all(comm, lambda place: [build_library(source, flags, place / name)])
        with together(comm):
            try:
                _loaded[cached] = ctypes.CDLL(str(folder / name))
            except OSError as error:
                raise compile_failure(folder, error) from None
    return _loaded[cached]


def built_for_all(comm: MPI.Intracomm, build: Build) -> Path:
    """The folder from which this rank can load what rank 0 has built."""

    def build_and_read() -> tuple[Path, dict[str, bytes]]:
        with _workshop() as folder:
            files = {file.name: file.read_bytes() for file in build(folder)}
            if folder != cache_folder():
                # A cache that forbids execution still saves the next run the compilation.
                with suppress(OSError):
                    _deposit(files, cache_folder())
        return folder, files

    folder, files = on_root(comm, build_and_read)
    with together(comm):
        if comm.rank == 0:
            return folder
        own = cache_folder()
        if allows_execution(own) and all(_holds(own / name, files[name]) for name in files):
            return own
        _deposit(files, private_folder())
        return private_folder()


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "stillwake", "forms").absolute()


def allows_execution(folder: Path) -> bool:
    try:
        return not os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0)
    except OSError:
        return False


@cache
def private_folder() -> Path:
    """It lasts as long as the process, whose libraries are loaded from it."""
    places = [os.environ.get("TMPDIR") or "/tmp", "/tmp", "/dev/shm", "/var/tmp", "."]
    for place in filter(allows_execution, map(Path, places)):
        with suppress(OSError):
            folder = Path(tempfile.mkdtemp(prefix="stillwake-", dir=place)).absolute()
            # A network file system keeps a loaded library, and so the folder.
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            return folder
    raise CompileError(
        f"Compiled code has no place on {platform.node()}: neither {cache_folder()} nor a "
        "temporary folder can be both written and executed. Set XDG_CACHE_HOME or TMPDIR to a "
        "folder that is not mounted noexec."
    )


@contextmanager
def _workshop() -> Iterator[Path]:
    """Where to build: the cache under its lock, or else a private copy of it."""
    folder = cache_folder()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / "lock").open("w"))
        except OSError:
            # Compute nodes often cannot write to the home folder.
            yield _private_copy(folder)
            return
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            _drop_unfinished(folder)
        yield folder if allows_execution(folder) else _private_copy(folder)


def _private_copy(folder: Path) -> Path:
    copy = private_folder()
    _drop_unfinished(copy)
    with suppress(OSError):
        # A form's marker is copied before its library, which is complete if the marker is there.
        for pattern in ("*.c.cached", "*.so", "*.c"):
            new = [file for file in folder.glob(pattern) if not (copy / file.name).exists()]
            for file in new:
                _deposit({file.name: file.read_bytes()}, copy)
    _drop_unfinished(copy)
    return copy


def _drop_unfinished(folder: Path) -> None:
    """FFCx takes a source file without its marker for a compilation in progress, and waits."""
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
    # It also refuses to make a marker that is there.
    for marker in folder.glob("*.c.cached"):
        if not marker.with_suffix("").exists():
            marker.unlink()


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.read_bytes() == content
    except OSError:
        return False


def _deposit(files: dict[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        if not _holds(folder / name, content):
            with _replacing(folder / name) as partial:
                partial.write_bytes(content)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then takes the path's place in one step."""
    partial = path.with_name(f"{path.name}.{platform.node()}-{os.getpid()}")
    try:
        yield partial
        with partial.open("rb") as stream:
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def build_library(source: Path, flags: list[str], library: Path) -> Path:
    if library.exists():
        return library
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    flags = ["-O3", "-shared", "-fPIC", f"-I{_SHARED_HEADER.parent}", *flags]
    try:
        with _replacing(library) as partial:
            built = run_child([*compiler, *flags, "-o", partial, source])
            if built.returncode:
                words = built.stderr.decode(errors="replace").strip()
                raise OSError(f"{compiler[0]} exited with {built.returncode}. {words}")
    except OSError as error:
        raise compile_failure(library.parent, error) from None
    return library
