"""A mode of a section, revolved about its axis or drawn out along its span, for ParaView."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from stillwake.core.files.storage import whole_file
from stillwake.core.runtime.parallel import Array
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.layout import TEMPERATURE
from stillwake.flow.revolution import frame_of, meridian_places, mode_in_3d, to_meridian
from stillwake.mesh.simplices import QUARTERS
from stillwake.mesh.triangulation import Triangulation

# The file holds two waves, or one turn if that is less, in so many layers of prisms.
_LAYERS = 24
# A larger mesh gives only its vertices. These nodes make a file of about 10 MB.
_MOST_NODES = 5000


def write_mode_in_3d(
    path: Path,
    mesh: Triangulation,
    section: CoordinateSystem,
    fields: Mapping[str, Array],
    name: str,
) -> None:
    """`fields` has the real and the imaginary part of the mode of this name, from `nodal`."""
    import meshio

    is_small = len(mesh.points) <= _MOST_NODES
    nodes, triangles = np.unique(
        mesh.cells[:, QUARTERS].reshape(-1, 3) if is_small else mesh.corners, return_inverse=True
    )
    is_whole_turn = section.axisymmetric and section.wavenumber <= 2
    extent = 2 * np.pi if is_whole_turn else 4 * np.pi / section.wavenumber
    planes = _LAYERS + (not is_whole_turn)
    # The mode starts in the section's own half plane, even if that is the frame's θ = π.
    is_opposite = section.axisymmetric and np.linalg.det(to_meridian(section)) < 0
    sign = (-1) ** int(section.wavenumber * is_opposite)
    phi = np.repeat(np.pi * is_opposite + np.arange(planes) * extent / _LAYERS, len(nodes))
    rows, frame = np.tile(nodes, planes), frame_of(section)
    points = np.column_stack([mesh.points[rows], phi])
    if section.axisymmetric:
        points = frame.points(meridian_places(section, mesh.points[rows]), phi)
    if is_opposite:
        triangles = triangles[:, ::-1]
    starts = len(nodes) * (np.arange(_LAYERS + 1) % planes)[:, None, None]
    prisms = np.dstack([starts[:-1] + triangles, starts[1:] + triangles]).reshape(-1, 6)
    data: dict[str, np.ndarray] = {}
    for part in (f"{name}_real", f"{name}_imag"):
        scalars = [key for key in (f"{part}_{TEMPERATURE}",) if key in fields]
        mode = np.column_stack([fields[key] for key in (part, *scalars)])
        values = mode_in_3d(section, frame, sign * mode[rows], phi).astype(np.float32)
        data |= {part: values[:, :3]} | dict(zip(scalars, values[:, 3:].T, strict=True))
    with whole_file(path) as partial:
        grid = meshio.Mesh(points.astype(np.float32), [("wedge", prisms.astype(np.int32))], data)
        meshio.write(partial, grid, file_format="vtu")
