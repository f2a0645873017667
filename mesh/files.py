"""Users' mesh files: which reader takes a file, and which other files belong to it."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stillwake.core.errors import InputError
from stillwake.mesh.cleaning import clean, with_tags
from stillwake.mesh.formats.dolfin import read_dolfin, read_dolfin_tags
from stillwake.mesh.formats.geo import geo_sources, read_geo
from stillwake.mesh.formats.msh import read_msh
from stillwake.mesh.formats.xdmf import read_xdmf, xdmf_sources
from stillwake.mesh.raw import RawMesh, read_bytes
from stillwake.mesh.triangulation import Triangulation

_COMPANION_ENDINGS = (
    "facet_region", "facets", "facet", "facet_tags", "facet_markers", "boundaries", "boundary",
    "mf", "mt",
)  # fmt: skip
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
    _Format((".msh", ".msh2", ".msh4"), read_msh, lambda path, _: read_msh(path)),
    _Format(
        (".xdmf", ".xmf"),
        read_xdmf,
        lambda path, mesh: read_xdmf(path, mesh.points),
        xdmf_sources,
        has_companions=True,
    ),
    _Format((".xml", ".xml.gz"), read_dolfin, read_dolfin_tags, has_companions=True),
)


def read_mesh(path: Path, *, tags: Path | None = None) -> Triangulation:
    """Read a gmsh, XDMF or DOLFIN XML mesh. A .geo file is a script, and is run.

    The groups come from `tags`, else from the file itself, else from a companion beside it.
    """
    with _blaming(path):
        raw = _format_of(path).read(path)
        mesh = clean(raw)
        if tags is None and not mesh.groups:
            companions = _companions(path)
            if len(companions) > 1:
                names = " and ".join(companion.name for companion in companions)
                raise InputError(f"{names} could each hold its tags. Name the right one as `tags`.")
            tag_file = next(iter(companions), None)
        else:
            tag_file = tags
    if tag_file is None:
        return mesh
    with _blaming(tag_file):
        mesh = with_tags(mesh, _format_of(tag_file).read_tags(tag_file, raw))
        if tags is not None and not mesh.groups:
            raise InputError("the file tags no edges. Name the file of facet tags, not cell tags.")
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


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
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
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is damaged, or not what its suffix says ({error}). "
            "Export or copy it again."
        ) from error


def _format_of(path: Path) -> _Format:
    for candidate in _FORMATS:
        if path.name.lower().endswith(candidate.suffixes):
            return candidate
    if path.suffix.lower() == ".h5":
        raise InputError("an .h5 file holds only the numbers. Name the .xdmf file beside it.")
    raise InputError(
        f"the suffix {path.suffix!r} is not that of a known mesh format. "
        "Use .geo, .msh, .xdmf, .xml or .xml.gz."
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
