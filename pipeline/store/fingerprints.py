"""Hashes of what a result depends on.

Stored folders hold them, so what goes into one may never change for a case that could be written
before. A key that is added to a table is therefore marked `Added`, and counts only once it is set.
A case that is now read otherwise adds a word from `corrections`, which drops its old result.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case.changes import plain
from stillwake.core.blocks import Numbering, inner
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import OWN_CLASS, Added, Kind, Settings
from stillwake.flow.boundaries.functions import field_of


def fingerprint(*settings: object) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:24]


def file_fingerprint(paths: Iterable[Path]) -> str:
    digests = []
    for path in paths:
        try:
            with path.open("rb") as stream:
                digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    return fingerprint(digests)


def hashed(settings: Settings) -> dict[str, Any]:
    """A table as it enters a fingerprint: without the `Added` keys that have their default."""
    tree = plain(settings)
    if isinstance(settings, Kind):
        tree["type"] = hashed_type(settings)
    for name, value in settings:
        declared = type(settings).model_fields[name]
        if Added in declared.metadata and value == declared.default:
            del tree[name]
        elif isinstance(value, Settings):
            tree[name] = hashed(value)
    return tree


def hashed_type(kind: Kind) -> str:
    """The `type` that its class or a parent sets, or else the class's name."""
    declared = (vars(base).get("type", OWN_CLASS) for base in type(kind).__mro__)
    return next((name for name in declared if not name.startswith(OWN_CLASS)), type(kind).__name__)


def values_of(settings: Settings, *names: str) -> list:
    """Some of a table's values as they enter a fingerprint."""
    tree = hashed(settings)
    return [tree[name] for name in names if name in tree]


def is_built_in(kind: Kind) -> bool:
    """Whether its settings say all about it, as they do not for a user's class or function."""
    return type(kind).__module__.startswith("stillwake.") and not field_of(kind)


def described(kinds: Sequence[Kind], fields: Callable[[], tuple[Numbering, list[Array]]]) -> list:
    """Boundaries or devices as they enter a fingerprint.

    A user's class can change while its settings stay, so it is also known by the `fields` that
    it yields, which come with the numbering of their rows.
    """
    settings = [{**hashed(kind), "label": None} for kind in kinds]
    if all(map(is_built_in, kinds)):
        return settings
    rows, columns = fields()
    samples = inner(rows.comm, rows.random(2), np.column_stack(columns))
    return [settings, [f"{value:.7e}" for value in samples.ravel()]]
