"""Tells formats apart by their content, since gmsh, FreeFEM and Fluent all write .msh files."""

import re
from pathlib import Path

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.mesh.formats.content import read_bytes
from stillwake.mesh.formats.fluent.reader import parse_fluent
from stillwake.mesh.formats.freefem import parse_freefem
from stillwake.mesh.formats.gmsh.msh import parse_msh
from stillwake.mesh.formats.medit import BINARY_MARKS, parse_medit
from stillwake.mesh.formats.su2 import parse_su2
from stillwake.mesh.raw import RawMesh

# Room for a long comment before the first keyword.
_OPENING_BYTES = 2**16
# How each format starts, after blank lines and comments.
_PARSERS = (
    (r"\$(MeshFormat|Comments|NOD)", parse_msh),
    (r"\(\s*\d+[\s(\"]", parse_fluent),
    (r"\d+\s+\d+\s", parse_freefem),
    (r"(?i)(MeshVersionFormatted|Dimension)\s+\d", parse_medit),
    (r"(?i)(NDIME|NZONE|NPOIN|NELEM)\s*=", parse_su2),
)


def read_by_content(path: Path) -> RawMesh:
    data = read_bytes(path)
    if data.startswith(BINARY_MARKS):
        return parse_medit(data)
    opening = re.sub(r"(?m)^[ \t]*[#%].*", "", decode(data[:_OPENING_BYTES])).lstrip()
    for start, parse in _PARSERS:
        if re.match(start, opening):
            return parse(data)
    first_line = opening.partition("\n")[0][:40]
    raise InputError(
        "the file is not a gmsh mesh, nor one of FreeFEM, Medit, SU2 or Fluent: it starts with "
        f"{first_line!r}. Export it in one of these formats; if it is a gmsh script, name it .geo."
    )
