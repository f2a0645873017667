"""Stillwake: feedback that stills a wake.

The names in `__all__` are the public interface, and `__init__.pyi` lists them. They load on first
use, so that the command line can start MPI itself.
"""

import ast
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from stillwake.core.runtime.launch import forget_parents_launcher

_MODULES = {
    imported.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom) and statement.module
    for imported in statement.names
}
__all__ = sorted(_MODULES)

# To unpickle a `Case` imports its module, and so starts MPI without passing `__getattr__`.
forget_parents_launcher()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("stillwake")
    if name not in _MODULES:
        raise AttributeError(f"module 'stillwake' has no attribute '{name}'")
    # libmpi must be loaded before PETSc and DOLFINx.
    import_module("stillwake.core.runtime.launch").start_mpi(copies_allowed=True)
    if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()):
        import_module("stillwake.reporting.notebook").register_tables(shell)
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
