"""Lets a run that was finished, and is asked for again, answer without opening its mesh."""

import json
from pathlib import Path

from stillwake.core.files.storage import write_text

_NAME = "stages/receipt.json"
_STAMPED = ("*.*", "given/*.*", "fields/*.*", "fields/snapshots/*.*", "stages/*.*")


def write_receipt(folder: Path, request: str, stages: list[str]) -> None:
    """`request` is a fingerprint of all that was asked for, and `stages` are those it took."""
    receipt = {"request": request, "stages": stages, "files": _stamps(folder)}
    write_text(folder / _NAME, json.dumps(receipt))


def finished_stages(folder: Path, request: str) -> list[str] | None:
    """Those of the receipt, if it is for this request and no file has been touched since."""
    try:
        receipt = json.loads((folder / _NAME).read_bytes())
        same = receipt["request"] == request and receipt["files"] == _stamps(folder)
        return [str(name) for name in receipt["stages"]] if same else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _stamps(folder: Path) -> dict[str, list[int]]:
    stamps = {}
    for path in (file for pattern in _STAMPED for file in folder.glob(pattern)):
        name = path.relative_to(folder).as_posix()
        # A log that the user sends into the folder is none of ours.
        if name != _NAME and path.suffix not in (".log", ".out", ".err", ".txt"):
            status = path.stat()
            stamps[name] = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return stamps
