"""Files that appear whole or not at all."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.files.arrays import FORMAT_VERSION, check_format_version
from stillwake.core.runtime.errors import InputError, StillwakeError

PARTIAL_PREFIX = ".partial-"


class StorageError(StillwakeError):
    """A file that could not be written."""


class DamagedFileError(InputError):
    """A stored file that no longer reads."""


def partial_name(path: Path) -> Path:
    return path.with_name(PARTIAL_PREFIX + path.name)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yields the name to write to. If that fails, the part is removed and `path` is untouched."""
    try:
        yield partial_name(path)
    except BaseException as error:
        with suppress(OSError):
            partial_name(path).unlink()
        if not isinstance(error, OSError):
            raise
        raise StorageError(
            f"Could not write {path}: {error.strerror or error}. Make room on that disk or check "
            "its permissions, then run the same command again. Finished stages are kept."
        ) from None


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Like `writing`, and then the part takes the place of `path`."""
    with writing(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb") as stream:
            os.fsync(stream.fileno())
        partial.replace(path)


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    stored: dict = {"stillwake_format": FORMAT_VERSION, **arrays}
    with whole_file(path) as partial, partial.open("wb") as stream:
        np.savez(stream, allow_pickle=False, **stored)


def read_own_arrays(path: Path) -> dict[str, np.ndarray]:
    """What `write_arrays` stored. The archive's checksums catch any damage."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
        raise DamagedFileError(f"{path} is missing or damaged ({error}).") from None
    check_format_version(arrays, str(path))
    return arrays
