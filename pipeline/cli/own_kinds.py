"""`--import`: runs a user's Python files, whose classes then are kinds that a case can name."""

import sys
import traceback
from collections.abc import Sequence
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path

from mpi4py import MPI

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import together


def import_files(paths: Sequence[Path]) -> None:
    """Each file runs once on every rank, as a module, so its `__main__` block does not."""
    for number, path in enumerate(dict.fromkeys(path.expanduser().resolve() for path in paths), 1):
        with together(MPI.COMM_WORLD):
            if not path.is_file():
                raise InputError(f"--import: {path} is no file. All hosts must see it there.")
        with together(MPI.COMM_WORLD):
            # Not the file's own name, which may be that of an installed module.
            _run(path, f"imported_kinds_{number}")


def _run(path: Path, name: str) -> None:
    loader = SourceFileLoader(name, str(path))
    spec = spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    if str(path.parent) not in sys.path:
        # So that it can import the files beside it, as a script can.
        sys.path.append(str(path.parent))
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f" in line {lines[-1]}" if lines else ""
        raise InputError(
            f"--import: {path} failed{place}: {type(error).__name__}: {error}\nIt must be Python "
            'that defines your classes. Put any other work under `if __name__ == "__main__":`.'
        ) from error
