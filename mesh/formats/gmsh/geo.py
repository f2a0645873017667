"""gmsh's .geo scripts.

A script can print, change gmsh's global options, exit or crash, so it runs in its own process.
"""

import re
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.interrupts import run_child
from stillwake.mesh.formats.content import read_bytes
from stillwake.mesh.formats.gmsh import geo_worker
from stillwake.mesh.formats.gmsh.msh import parse_msh
from stillwake.mesh.raw import RawMesh

# Of gmsh's messages: the first tell the cause, and the rest follow from it.
_SHOWN_LINES = 3
_INPUT_SUFFIXES = {".geo", ".brep", ".step", ".stp", ".iges", ".igs"}

_STRING = r""""[^"\n]*"|'[^'\n]*'"""
# Comments and strings are matched too, so that commands within them are passed over.
_TOKEN = re.compile(
    rf"//[^\n]*|/\*.*?\*/"
    rf"|(?:\b(?P<command>Include|Merge|MergeWithBoundingBox|ShapeFromFile|Save)[\s(]*"
    rf"(?P<computed>Str\w*\s*[(\[][^;\"']*)?)?(?P<string>{_STRING})"
    rf"|\b(?P<word>Exit\b[^;\n]*;|CurrentDir(?:ectory)?\b)",
    re.S,
)


def read_geo(path: Path) -> RawMesh:
    read_bytes(path)  # gmsh takes an empty or missing script in silence
    path = path.absolute()
    scripts, _ = _dependencies(path)
    with TemporaryDirectory(prefix="stillwake-") as name:
        folder = Path(name)
        copies = _mended_copies(scripts, folder) if any(map(_needs_mending, scripts)) else {}
        output = folder / "mesh.msh"
        log_file = folder / "log.txt"
        worker = [sys.executable, "-P", geo_worker.__file__]
        finished = run_child([*worker, copies.get(path, path), output, log_file], path.parent)
        if finished.returncode == geo_worker.TOO_FINE:
            raise InputError(
                f"the script's sizes ask for more than {geo_worker.MOST_CELLS:,} cells. "
                "Raise the mesh sizes, and check that they are in the unit of the coordinates."
            )
        if not log_file.exists():
            last_line = finished.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(
                f"gmsh stopped with status {finished.returncode} before it gave a mesh. "
                f"Open the script in gmsh to find the cause. {last_line}".strip()
            )
        log = log_file.read_text("utf-8")
        for script, copy in copies.items():
            log = log.replace(str(copy), str(script))
        if errors := _logged(log, "Error"):
            raise InputError(f"gmsh reports: {errors}. Correct the script.")
        data = output.read_bytes()
    mesh = parse_msh(data) if b"$Elements" in data else None
    warnings = _logged(log, "Warning")
    notes = tuple(filter(None, [warnings and f"gmsh warns: {warnings}.", _logged(log, "Note")]))
    if mesh is None or not (mesh.cells or mesh.volumes or mesh.solids):
        raise InputError(
            "the script gives no triangles. A Plane Surface for the fluid is probably missing, "
            "with its Physical Surface." + "".join(f" {note}" for note in notes)
        )
    return replace(mesh, notes=mesh.notes + notes)


def _logged(log: str, level: str) -> str:
    lines = list(dict.fromkeys(re.findall(rf"^{level} *: *(.*\S)", log, re.M)))
    more = f"; and {len(lines) - _SHOWN_LINES} more" if len(lines) > _SHOWN_LINES else ""
    return "; ".join(lines[:_SHOWN_LINES]) + more


def geo_sources(path: Path) -> list[Path]:
    scripts, data_files = _dependencies(path)
    files = [*scripts, *data_files]
    return files + [options for options in map(_options_file, files) if options.is_file()]


def _options_file(path: Path) -> Path:
    """gmsh's "Save Model Options" writes it, and gmsh loads it unasked."""
    return path.with_name(path.name + ".opt")


def _dependencies(path: Path) -> tuple[list[Path], list[Path]]:
    """The scripts that run, `path` first, and the other files that they load."""
    scripts = [path]
    data_files = []
    for script in scripts:
        for token in _TOKEN.finditer(decode(script.read_bytes())):
            if not token["string"] or token["command"] == "Save":
                continue
            named = _named_file(script, token)
            # Without a command, this may be a file name that is kept in a variable.
            if not token["command"] and named.suffix.lower() not in _INPUT_SUFFIXES:
                continue
            if not named.is_file():
                continue
            if token["command"] != "Include" and named.suffix.lower() != ".geo":
                data_files.append(named)
            elif not any(named.samefile(known) for known in scripts):
                scripts.append(named)
    return scripts, data_files


def _named_file(script: Path, token: re.Match[str]) -> Path:
    return script.parent / token["string"][1:-1]


def _needs_mending(script: Path) -> bool:
    data = script.read_bytes()
    text = decode(data)
    exits = any((token["word"] or "").startswith("Exit") for token in _TOKEN.finditer(text))
    return exits or text.encode() != data or not text.endswith("\n")


def _mended_copies(scripts: list[Path], folder: Path) -> dict[Path, Path]:
    copies = {script: folder / f"script-{index}.geo" for index, script in enumerate(scripts)}
    for script, copy in copies.items():
        copy.write_text(_mended_text(script, copies), "utf-8", errors="surrogateescape")
        if _options_file(script).is_file():
            _options_file(copy).write_bytes(_options_file(script).read_bytes())
    return copies


def _mended_text(script: Path, copies: dict[Path, Path]) -> str:
    """The script with the same line numbers, fit to run from another folder and not to exit."""

    def rewrite(token: re.Match[str]) -> str:
        if token["word"]:
            return "Abort;" if token["word"].startswith("Exit") else f'"{script.parent}/"'
        if not token["string"] or token["command"] == "Save":
            return token[0]
        if token["computed"]:
            return re.sub(r"\bCurrentDir(ectory)?\b", lambda _: f'"{script.parent}/"', token[0])
        named = _named_file(script, token)
        is_input = named.suffix.lower() in _INPUT_SUFFIXES and named.is_file()
        if not (token["command"] or is_input):
            return token[0]
        target = next(
            (copies[known] for known in copies if known.resolve() == named.resolve()), named
        )
        return token[0].removesuffix(token["string"]) + f'"{target}"'

    return _TOKEN.sub(rewrite, decode(script.read_bytes())) + "\n"
