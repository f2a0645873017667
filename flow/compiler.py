"""Compiles forms into a cache that a killed run cannot leave blocked."""

import fcntl
import os
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

from stillwake.core.errors import ComputationError
from stillwake.core.parallel import on_root


def compile_forms(comm: MPI.Intracomm, *forms: ufl.Form) -> list[dolfinx.fem.Form]:
    with ExitStack() as stack:
        cache = on_root(comm, lambda: _claim_cache(stack))
        try:
            return [dolfinx.fem.form(form, jit_options={"cache_dir": cache}) for form in forms]
        except Exception as error:
            raise ComputationError(
                f"The finite-element forms did not compile in {cache}: {error}\nThey need a C "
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
