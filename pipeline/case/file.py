"""Reads and writes case files."""

import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from stillwake.case.changes import Place, key_in, lookup, plain, with_value
from stillwake.case.settings import BUILT_IN, Case
from stillwake.case.validation import validated
from stillwake.core.errors import InputError
from stillwake.core.files.text import decode
from stillwake.core.settings import spelling, suggestion

_FILE_KEYS = (("mesh", "file"), ("mesh", "tags"), ("control", "file"))


def built_in_text(name: str) -> str:
    if spelling(name) not in BUILT_IN:
        raise InputError(f"No case '{name}' is built in. {suggestion(name, BUILT_IN)}")
    file = resources.files("stillwake.case") / "built_in" / f"{spelling(name)}.toml"
    return file.read_text(encoding="utf-8")


def load_case(source: str | Path, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> Case:
    """A built-in case by name, or a TOML file, with the changes of `Case.updated`."""
    path, changes = Path(source), {**(changes or {}), **keys}
    if spelling(source) in BUILT_IN:
        return validated(Case, tomllib.loads(built_in_text(str(source))), changes)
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
        name = lookup(tree, place)
        if isinstance(name, str) and spelling(name) != "none":
            tree = with_value(tree, place, path.parent / Path(name.replace("\\", "/")).expanduser())
    if lookup(tree, ["name"]) is None:
        tree["name"] = path.stem
    tree = _on_built_in(tree)

    def locate(place: Place) -> str:
        line = _line_of(text, place)
        return f"{path}, line {line}: " if line else f"{path}: "

    return validated(Case, tree, changes, locate)


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where it is that, or else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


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


def _on_built_in(tree: dict[str, Any]) -> dict[str, Any]:
    """A case on a built-in geometry takes from that case whatever it does not say itself."""
    geometry = spelling(lookup(tree, ["mesh", "geometry"]))
    if geometry not in BUILT_IN:
        return tree
    merged = dict(tree)
    for name, default in tomllib.loads(built_in_text(geometry)).items():
        key = key_in(tree, name) or name
        own = merged.setdefault(key, default)
        if isinstance(own, dict) and isinstance(default, dict):
            if name == "boundaries" and not all(key_in(default, part) for part in own):
                continue
            merged[key] = {k: v for k, v in default.items() if key_in(own, k) is None} | own
    return merged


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
            if lookup(tree, place[:depth]) is not None:
                return line
    return None
