"""Reads and writes case files, and words what is wrong with them."""

import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from stillwake.case import BUILT_IN, Case
from stillwake.core.errors import InputError
from stillwake.core.settings import BadKeyError, Kind, Settings, spelling, suggestion
from stillwake.core.text import decode

type Place = Sequence[str | int]

_FILE_KEYS = (("mesh", "file"), ("mesh", "tags"), ("control", "file"))


def built_in_text(name: str) -> str:
    if spelling(name) not in BUILT_IN:
        raise InputError(f"No case '{name}' is built in. {suggestion(name, BUILT_IN)}")
    file = resources.files("stillwake") / "cases" / f"{spelling(name)}.toml"
    return file.read_text(encoding="utf-8")


def load_case(source: str | Path, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> Case:
    """A built-in case by name, or a TOML file, with the changes of `Case.updated`."""
    path, changes = Path(source), {**(changes or {}), **keys}
    if spelling(source) in BUILT_IN:
        return _validate(_changed(tomllib.loads(built_in_text(str(source))), changes), changes)
    try:
        text = decode(path.read_bytes())
        tree = tomllib.loads(text)
    except OSError as error:
        raise InputError(
            f"Cannot read the case file {path}: {error.strerror}. Give a TOML file or a built-in "
            f"case. {suggestion(str(source), BUILT_IN)}"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and paths forward slashes. `stillwake init channel` prints an example."
        ) from None
    for place in _FILE_KEYS:
        name = _lookup(tree, place)
        if isinstance(name, str) and spelling(name) != "none":
            tree = _with_value(
                tree, place, path.parent / Path(name.replace("\\", "/")).expanduser()
            )
    if _lookup(tree, ["name"]) is None:
        tree["name"] = path.stem
    tree = _on_built_in(tree)

    def locate(place: Place) -> str:
        line = _line_of(text, place)
        return f"{path}, line {line}: " if line else f"{path}: "

    return _validate(_changed(tree, changes), changes, locate)


def change_case(case: Case, changes: Mapping[str, Any]) -> Case:
    return _validate(_changed(case, changes), changes)


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where it is that, or else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def plain(value: Any) -> Any:
    """Settings as nested dicts and lists."""
    if isinstance(value, Settings):
        value = _opened(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def case_text(case: Case, folder: Path) -> str:
    """The case with every default filled in, for a file in `folder`."""
    tree = plain(case)
    tree["flow"]["force_length"] = case.force_length
    for table, key in _FILE_KEYS:
        if tree[table][key] is not None:
            tree[table][key] = os.path.relpath(Path(tree[table][key]).resolve(), folder.resolve())
    for table in ("control", "reduction", "simulation", "limits"):
        for key, value in tree[table].items():
            if value is None:
                tree[table][key] = "none" if key in ("limit", "file") else "auto"
    return tomli_w.dumps(_without_none(tree))


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value


def _opened(settings: Settings) -> dict[str, Any]:
    kind = getattr(settings, "type", settings.__class__.__name__)
    return ({"type": kind} if isinstance(settings, Kind) else {}) | dict(settings)


def _key_in(table: Mapping[str, Any], key: str | int) -> str | None:
    return key if key in table else next((k for k in table if spelling(k) == spelling(key)), None)  # type: ignore[return-value]


def _lookup(tree: Any, place: Place) -> Any:
    for key in place:
        if isinstance(tree, dict):
            tree = tree.get(_key_in(tree, key))
        elif isinstance(tree, list) and isinstance(key, int) and key < len(tree):
            tree = tree[key]
        else:
            return None
    return tree


def _with_value(node: Any, place: Place, value: Any) -> Any:
    """A copy with one value replaced. Lists count from 1, like the columns u1 and y1."""
    if not place:
        return value
    key, rest = str(place[0]), place[1:]
    if isinstance(node, list | tuple):
        if not key.isdecimal() or not 1 <= int(key) <= len(node):
            raise LookupError(f"'{key}' must be a number from 1 to {len(node)}")
        items = list(node)
        items[int(key) - 1] = _with_value(items[int(key) - 1], rest, value)
        return items
    table = _opened(node) if isinstance(node, Settings) else {} if node is None else node
    if not isinstance(table, dict):
        raise LookupError(f"what stands before '{key}' is a value, not a table")
    key = _key_in(table, key) or key
    return table | {key: _with_value(table.get(key), rest, value)}


def _changed(tree: Any, changes: Mapping[str, Any]) -> Any:
    for key, value in changes.items():
        try:
            tree = _with_value(tree, key.strip().split("."), value)
        except LookupError as error:
            raise InputError(f"Cannot set {key}: {error}.") from None
    return tree


def _on_built_in(tree: dict[str, Any]) -> dict[str, Any]:
    """A case on a built-in geometry takes from that case whatever it does not say itself."""
    geometry = spelling(_lookup(tree, ["mesh", "geometry"]))
    if geometry not in BUILT_IN:
        return tree
    merged = dict(tree)
    for name, default in tomllib.loads(built_in_text(geometry)).items():
        key = _key_in(tree, name) or name
        own = merged.setdefault(key, default)
        if isinstance(own, dict) and isinstance(default, dict):
            if name == "boundaries" and not all(_key_in(default, part) for part in own):
                continue
            merged[key] = {k: v for k, v in default.items() if _key_in(own, k) is None} | own
    return merged


def _validate(
    tree: Any, changes: Mapping[str, Any], locate: Callable[[Place], str] = lambda _: ""
) -> Case:
    try:
        return Case.model_validate(tree)
    except ValidationError as failure:
        problems = failure.errors()
    lines = []
    for problem in problems:
        place, cause = list(problem["loc"]), problem.get("ctx", {}).get("error")
        if isinstance(cause, BadKeyError):
            place += cause.key.split(".")
        if place[-1:] == [0] and str(place[-2]).endswith("_weight"):
            place.pop()
        name = ".".join(str(key + 1) if isinstance(key, int) else key for key in place)
        if cause is not None:
            message = str(cause)
        elif problem["type"] == "missing":
            message = "this value is needed. Add it."
        elif problem["type"] == "too_short" and len(problems) > 1:
            continue
        else:
            wanted = problem["msg"].replace("Input", "it").split(", unable")[0]
            message = f"{wanted.split(' or instance of')[0]}, not {problem['input']!r}."
        changed = any(spelling(name).startswith(spelling(key)) for key in changes)
        lines.append(f"{'' if changed else locate(place)}{name or 'the case'}: {message}")
    raise InputError("\n".join(lines))


def _line_of(text: str, place: Place) -> int | None:
    """The line that gives a value, or else its table: tomllib keeps no positions."""
    lines = text.split("\n")
    beginnings, start = [], 1
    for count in range(1, min(len(lines), 1000) + 1):
        try:
            beginnings.append((start, tomllib.loads("\n".join(lines[:count]))))
            start = count + 1
        except tomllib.TOMLDecodeError:
            continue
    for depth in range(len(place), 0, -1):
        for line, tree in beginnings:
            if _lookup(tree, place[:depth]) is not None:
                return line
    return None
