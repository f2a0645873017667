"""Users' mesh files: which reader takes a file, and which other files belong to it."""

import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stillwake.core.files.held import HeldFile
from stillwake.core.runtime.errors import InputError
from stillwake.mesh.boundaries.tagging import groups_by_position, with_groups
from stillwake.mesh.cleaning.clean import clean
from stillwake.mesh.cleaning.slabs import Slab, face_of_slab, tags_on_face
from stillwake.mesh.formats.content import read_bytes
from stillwake.mesh.formats.detection import read_by_content
from stillwake.mesh.formats.dolfin import read_dolfin, read_dolfin_tags
from stillwake.mesh.formats.gmsh.geo import geo_sources, read_geo
from stillwake.mesh.formats.gmsh.msh import parse_msh
from stillwake.mesh.formats.openfoam import refuse_openfoam
from stillwake.mesh.formats.xdmf import read_xdmf
from stillwake.mesh.formats.xdmf_document import xdmf_sources
from stillwake.mesh.raw import RawMesh, group_label, listing
from stillwake.mesh.triangulation import Triangulation

_COMPANION_ENDINGS = (
    "facet_region", "facets", "facet", "facet_tags", "facet_markers", "boundaries", "boundary",
    "mf", "mt",
)  # fmt: skip
_TOLD_BY_CONTENT = (".msh", ".msh2", ".msh4", ".mesh", ".meshb", ".su2", ".cas")
# What the parsers raise on bad content. XML's ParseError is a SyntaxError.
_DAMAGE = (ValueError, LookupError, SyntaxError, EOFError, ArithmeticError, OSError, zlib.error)


@dataclass(frozen=True)
class _Format:
    suffixes: tuple[str, ...]
    read: Callable[[Path], RawMesh]
    read_tags: Callable[[Path, RawMesh], RawMesh]
    sources: Callable[[Path], list[Path]] = lambda path: [path]
    has_companions: bool = False


_FORMATS = (
    _Format((".geo",), read_geo, lambda path, _: read_geo(path), geo_sources),
    _Format(
        tuple(suffix + packed for suffix in _TOLD_BY_CONTENT for packed in ("", ".gz")),
        read_by_content,
        lambda path, _: read_by_content(path),
    ),
    _Format(
        (".xdmf", ".xmf"),
        read_xdmf,
        read_xdmf,
        xdmf_sources,
        has_companions=True,
    ),
    _Format((".xml", ".xml.gz"), read_dolfin, read_dolfin_tags, has_companions=True),
)


def read_mesh(path: Path | HeldFile, *, tags: Path | None = None) -> Triangulation:
    """Read a mesh in one of the formats of docs/meshes.md. A .geo file is a script, and is run.

    The groups come from `tags`, else from the file itself, else from a companion beside it.
    The result's notes say what was changed or passed over.
    """
    if isinstance(path, HeldFile):
        try:
            return clean(parse_msh(path.content))
        except InputError as error:
            raise InputError(f"The DOLFINx mesh: {error}") from None
    with _blaming(path):
        raw = _format_of(path).read(path)
        face, slab = face_of_slab(raw) if raw.solids else (raw, None)
        companions = _companions(path) if tags is None else []
        own_groups = face.groups if tags is None else ()
        tags_follow = bool(tags or companions) and not own_groups
        mesh = clean(replace(face, groups=own_groups), tags_follow)
        names = " and ".join(companion.name for companion in companions)
        if len(companions) > 1 and not mesh.groups:
            raise InputError(f"{names} could each hold its tags. Name the right one as `tags`.")
    if tags is not None:
        mesh = _tagged(mesh, raw, slab, tags)
        if not mesh.groups:
            raise InputError(
                f"{tags}: the file tags no edges. Name the file of facet tags, not cell tags."
                + "".join(f" Note: {note}" for note in mesh.notes)
            )
        if raw.groups and not tags.samefile(path):
            own = listing(group_label(group.name, group.number) for group in raw.groups)
            return _noted(mesh, f"the groups of {tags.name} replace those of {path.name}: {own}.")
    elif companions and mesh.groups:
        return _noted(
            mesh,
            f"{path.name} has groups of its own, so those of {names} are not read. Name a file "
            "as `mesh.tags` to use its groups instead.",
        )
    elif companions:
        mesh = _tagged(mesh, raw, slab, companions[0])
        found = "gives the groups" if mesh.groups else "tags no edges"
        return _noted(mesh, f"{names}, beside the mesh, {found}.")
    return mesh


def mesh_sources(path: Path, *, tags: Path | None = None) -> list[Path]:
    """The files on whose bytes `read_mesh` depends, `path` first. No script is run."""
    with _blaming(path):
        files = [path, *(_companions(path) if tags is None else [tags])]
    sources = []
    for file in files:
        with _blaming(file):
            read_bytes(file)
            sources += _format_of(file).sources(file)
    return list(dict.fromkeys(sources))


def _tagged(mesh: Triangulation, raw: RawMesh, slab: Slab | None, file: Path) -> Triangulation:
    with _blaming(file):
        tags = _format_of(file).read_tags(file, raw)
        if slab:
            tags = tags_on_face(tags, slab)
        mesh = with_groups(mesh, groups_by_position(mesh, tags))
    return _noted(mesh, *(f"{file.name}: {note}" for note in tags.notes if note not in raw.notes))


def _noted(mesh: Triangulation, *notes: str) -> Triangulation:
    return replace(mesh, notes=mesh.notes + notes)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    if not (path.is_file() and any(path.name.lower().endswith(f.suffixes) for f in _FORMATS)):
        refuse_openfoam(path)
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"The mesh file {path} {cause}. Check its path.")
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(
            f"{error.filename or path} cannot be read. Check its permissions."
        ) from None
    except MemoryError:
        raise InputError(
            f"{path}: the memory ran out while it was read. Use a coarser mesh."
        ) from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is damaged, or not what its suffix says ({_in_words(error)}). "
            "Export or copy it again."
        ) from error


def _in_words(error: Exception) -> str:
    if isinstance(error, FloatingPointError | OverflowError):
        return "a number is infinite, or far too large"
    if isinstance(error, IndexError):
        return "a part is missing or too short"
    if word := re.match(r"invalid literal for int.*?: b?(.*)", str(error)):
        return f"{word[1]} stands where a whole number should"
    return str(error)


def _format_of(path: Path) -> _Format:
    for candidate in _FORMATS:
        if path.name.lower().endswith(candidate.suffixes):
            return candidate
    if path.name.lower().endswith((".cas.h5", ".msh.h5")):
        raise InputError("Fluent's HDF5 files are not read. Write a legacy .cas or .msh file.")
    if path.suffix.lower() == ".h5":
        raise InputError("an .h5 file holds only the numbers. Name the .xdmf file beside it.")
    raise InputError(
        f"the suffix {path.suffix!r} is not that of a known mesh format. "
        "Use .geo, .msh, .mesh, .meshb, .su2, .cas, .xdmf or .xml."
    )


def _companions(path: Path) -> list[Path]:
    mesh_format = _format_of(path)
    if not mesh_format.has_companions:
        return []
    name = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    stems = [f"{name}_{ending}" for ending in _COMPANION_ENDINGS] + [f"facet_{name}"]
    if name == "mesh":
        stems += ["mf", "mt"]  # as in the FEniCS tutorials
    files = (path.with_name(stem + suffix) for stem in stems for suffix in mesh_format.suffixes)
    return [file for file in files if file.is_file()]
