"""The file of a stage's record."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stillwake.core.files.storage import DamagedFileError, read_own_arrays, write_arrays
from stillwake.core.record import Record
from stillwake.store.corrections import REVISION


class StoredRecord(NamedTuple):
    key: str
    record: Record
    sums: dict[str, int | None]
    """The checksums of the files that it vouches for."""
    revision: int = REVISION


def write_record(path: Path, stored: StoredRecord) -> None:
    key, record, sums, revision = stored
    about = {"key": key, "figures": record.figures, "files": sums, "revision": revision}
    write_arrays(path, record.arrays | {"about": np.array(json.dumps(about))})


def read_record(path: Path) -> StoredRecord:
    arrays = read_own_arrays(path)
    about = json.loads(str(arrays.pop("about", "null")))
    if about is None:
        raise DamagedFileError(f"{path} is damaged.")
    record = Record(about["figures"], arrays)
    return StoredRecord(about["key"], record, about["files"], about.get("revision", 0))
