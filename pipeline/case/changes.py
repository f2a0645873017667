"""Settings as a tree of tables and lists, and changes to single values in it."""

from collections.abc import Mapping, Sequence
from typing import Any

from stillwake.core.files.held import HeldFile
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import Kind, Settings, spelling

type Place = Sequence[str | int]


def plain(value: Any) -> Any:
    """Settings as nested dicts and lists."""
    if isinstance(value, Settings):
        value = _opened(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _opened(settings: Settings) -> dict[str, Any]:
    kind = getattr(settings, "type", settings.__class__.__name__)
    return ({"type": kind} if isinstance(settings, Kind) else {}) | dict(settings)


def key_in(table: Mapping[str, Any], key: str | int) -> str | None:
    return key if key in table else next((k for k in table if spelling(k) == spelling(key)), None)  # type: ignore[return-value]


def lookup(tree: Any, place: Place) -> Any:
    for key in place:
        tree = _opened(tree) if isinstance(tree, Settings) else tree
        if isinstance(tree, dict):
            tree = tree.get(key_in(tree, key))
        elif isinstance(tree, list) and isinstance(key, int) and key < len(tree):
            tree = tree[key]
        else:
            return None
    return tree


def value_at(tree: Any, key: str) -> Any:
    """What a dotted key holds, in plain types, or None. Lists count from 1."""
    tree = plain(tree)
    for part in key.strip().split("."):
        if isinstance(tree, list) and part.isdecimal() and int(part):
            tree = lookup(tree, [int(part) - 1])
        else:
            tree = lookup(tree, [part])
    return tree


def with_value(node: Any, place: Place, value: Any) -> Any:
    """A copy with one value replaced. Lists count from 1, like the columns u1 and y1."""
    if not place:
        return value
    key, rest = str(place[0]), place[1:]
    if isinstance(node, list | tuple):
        if not key.isdecimal() or not 1 <= int(key) <= len(node):
            raise LookupError(f"'{key}' must be a number from 1 to {len(node)}")
        items = list(node)
        items[int(key) - 1] = with_value(items[int(key) - 1], rest, value)
        return items
    table = _opened(node) if isinstance(node, Settings) else {} if node is None else node
    if not isinstance(table, dict):
        raise LookupError(f"what stands before '{key}' is a value, not a table")
    key = key_in(table, key) or key
    return table | {key: with_value(table.get(key), rest, value)}


def place_of(key: str) -> tuple[str, ...]:
    """A dotted key in its one spelling."""
    return tuple(spelling(part) for part in key.split("."))


def changed(tree: Any, changes: Mapping[str, Any]) -> Any:
    """A table is replaced before the values in it, so the order of the changes does not count."""
    first: dict[tuple[str, ...], str] = {}
    for key, value in sorted(changes.items(), key=lambda change: change[0].count(".")):
        if plain(changes[other := first.setdefault(place_of(key), key)]) != plain(value):
            raise InputError(f"{other} and {key} are one key, and get two values. Keep one.")
        try:
            if place_of(key) == ("mesh",) and isinstance(value, HeldFile):
                tree = _with_mesh(tree, value)
            else:
                tree = with_value(tree, key.strip().split("."), value)
        except LookupError as error:
            raise InputError(f"Cannot set {key}: {error}.") from None
    return tree


def _with_mesh(tree: Any, file: HeldFile) -> Any:
    """It replaces the mesh's source alone, so that a scale or a refinement stays."""
    for key, value in {"file": file, "tags": None, "geometry": None, "level": None}.items():
        tree = with_value(tree, ["mesh", key], value)
    return tree
