"""Reads and writes case files."""

import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from stillwake.case.changes import Place, changed, lookup, place_of, plain, with_value
from stillwake.case.inheritance import built_in_text as built_in_text
from stillwake.case.inheritance import on_built_in
from stillwake.case.sections import section_devices
from stillwake.case.settings import BUILT_IN, Case, with_one_viscosity
from stillwake.case.validation import validated
from stillwake.core.files.held import HELD_FOLDER, HeldFile
from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import Added, spelling, suggestion
from stillwake.flow.boundaries.functions import NodalVelocity, field_of

_LAW_FILES = ("file", "gain_file", "schedule")
_FILE_KEYS = (("mesh", "file"), ("mesh", "tags"), *(("control", key) for key in _LAW_FILES))
_SCALES = (("mesh", "scale"), ("flow", "speed"))

type CaseSource = Case | Mapping[str, Any] | str | Path


def load_case(source: CaseSource, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> Case:
    """Read a case, and change it as `Case.updated` does.

    What a case takes from a built-in one follows a change of `mesh.scale` into the new units. One
    that tries a section's gain or controller in 3D takes from there the devices that it leaves out.

    Args:
        source: A built-in case's name (such as "channel" or "sphere"), a TOML file, a dict
            with the tables of such a file, or a `Case`.
        changes: New values by dotted key, such as `{"mesh.level": 1}`. Lists count from 1.
        **keys: New values for keys and whole tables at the top of the case, such as `reynolds`.
            `mesh` also takes what `from_dolfinx` gives.

    Returns:
        The checked case. The paths in a file are taken from that file's folder.

    Raises:
        InputError: If the file cannot be read, a key is unknown, or a value does not fit.

    Example:
        >>> wake = sw.load_case("cylinder", {"mesh.level": 1}, reynolds=100)
        >>> wake.mesh.level, wake.viscosity
        (1, 0.01)
    """
    changes = {**(changes or {}), **keys}
    if isinstance(source, Case):
        return source.updated(changes) if changes else source
    if isinstance(source, Mapping):
        return _from_tree(_copied(source), changes, Path(), lambda _: "")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A case cannot be loaded from a {type(source).__name__}. Give a built-in case's name, "
            "a TOML file, or a dict with the tables of one."
        )
    path = Path(source)
    if spelling(source) in BUILT_IN:
        own = {"mesh": {"geometry": spelling(source)}}
        scaling = {k: v for k, v in changes.items() if place_of(k) in _SCALES}
        tree = _completed(own, changed(own, scaling), changes)
        return validated(Case, tree, with_one_viscosity(tree, changes))
    text, tree = _read(path)
    if lookup(tree, ["name"]) is None:
        tree["name"] = path.stem

    def locate(place: Place) -> str:
        line = _line_of(text, place)
        return f"{path}, line {line}: " if line else f"{path}: "

    return _from_tree(tree, changes, path.parent, locate)


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        text = decode(path.read_bytes())
        return text, tomllib.loads(text)
    except OSError as error:
        raise InputError(
            f"Cannot read the case file {path}: {error.strerror}. Give a TOML file or a built-in "
            f"case. {suggestion(str(path), BUILT_IN)}"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and paths forward slashes. `stillwake init channel` prints an example."
        ) from None


def _copied(value: Any) -> Any:
    """With the tables and lists that TOML would give."""
    if isinstance(value, Mapping):
        return {str(key): _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _from_tree(
    tree: dict[str, Any], changes: Mapping[str, Any], folder: Path, locate: Callable[[Place], str]
) -> Case:
    """Its paths start at `folder`."""
    if isinstance(held := lookup(tree, ["mesh"]), HeldFile):
        tree = with_value(tree, ["mesh"], {"file": held})
    for place in (*_FILE_KEYS, *_stored_velocities(tree)):
        name = lookup(tree, place)
        if isinstance(name, str) and spelling(name) not in ("none", "auto"):
            tree = with_value(tree, place, folder / Path(name.replace("\\", "/")).expanduser())
    deciding = {k: v for k, v in changes.items() if place_of(k) in (*_SCALES, ("mesh", "geometry"))}
    tree = _completed(tree, changed(tree, deciding), changes)
    return validated(Case, tree, with_one_viscosity(tree, changes), locate)


def _completed(
    own: dict[str, Any], final: dict[str, Any], changes: Mapping[str, Any]
) -> dict[str, Any]:
    """With what it leaves to a built-in case, or to a section whose design it tries."""
    tree = on_built_in(own, final)
    deciding = {k: v for k, v in changes.items() if place_of(k)[0] in ("control", "flow")}
    given = {spelling(key) for key in (*own, *changes)}
    wanted = [key for key in ("actuators", "sensors") if key not in given]
    return tree | section_devices(changed(tree, deciding), wanted)


def _stored_velocities(tree: dict[str, Any]) -> list[Place]:
    entries = lookup(tree, ["boundaries"])
    names = entries if isinstance(entries, dict) else ()
    places = [("boundaries", name, "velocity") for name in names]
    return [place for place in places if str(lookup(tree, place)).endswith(".npz")]


def held_files(case: Case) -> dict[Place, HeldFile]:
    """What a script gave, by its key. A folder stores these files beside the case's text."""
    files: dict[Place, HeldFile] = {}
    if isinstance(case.mesh.file, HeldFile):
        files["mesh", "file"] = case.mesh.file
    for name, entry in case.boundaries.items():
        if isinstance(field := field_of(entry), NodalVelocity):
            files["boundaries", name, "velocity"] = field.file
    return files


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
    if case.flow.viscosity is not None or (case.temperature and case.temperature.rayleigh):
        del tree["reynolds"]
    for table, key in _FILE_KEYS:
        if tree[table][key] is not None:
            tree[table][key] = os.path.relpath(Path(tree[table][key]).resolve(), folder.resolve())
    for place, file in held_files(case).items():
        tree = with_value(tree, place, f"{HELD_FOLDER}/{file.name}")
    inherited = tomllib.loads(built_in_text(case.mesh.geometry)) if case.mesh.geometry else {}
    for key, declared in Case.model_fields.items():
        is_idle = Added in declared.metadata and getattr(case, key) == declared.default
        if is_idle and key not in inherited:
            del tree[key]
    if "temperature" in inherited:
        # A key that is left out would be inherited again.
        own = tree["temperature"]
        tree["temperature"] = own | {"rayleigh": own["rayleigh"] or "none"} if own else "none"
    for table in ("control", "reduction", "simulation", "limits"):
        for key, value in tree[table].items():
            if value is None:
                tree[table][key] = "none" if key in ("limit", *_LAW_FILES) else "auto"
    return tomli_w.dumps(_without_none(tree))


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value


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
