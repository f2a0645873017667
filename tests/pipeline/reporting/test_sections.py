"""A section in the pictures, and in ParaView."""

import meshio
import numpy as np
import pytest
from revolved_flows import SLOT, half_plane, moved, section_case
from scipy.spatial import KDTree

import stillwake as sw
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.reporting.pictures.fields import frame_painter
from stillwake.reporting.pictures.scene import Scene
from stillwake.reporting.sources import Sources
from stillwake.store.mode_in_3d import write_mode_in_3d

SLANTED = {"origin": np.array([0.6, -0.8]), "radial": np.array([0.6, -0.8])}


def slanted(mesh):
    """With the fluid to the right of its axis."""
    return moved(mesh, (0, 0, np.arctan2(-0.6, -0.8)), SLANTED["origin"])


def written(folder, mesh, section, velocity):
    fields = {"mode1_real": velocity, "mode1_imag": 2 * velocity}
    fields["mode1_real_temperature"] = section.radius(mesh.points) ** section.wavenumber
    write_mode_in_3d(folder / "mode.vtu", mesh, section, fields, "mode1")
    grid = meshio.read(folder / "mode.vtu")
    corners = grid.points[grid.cells_dict["wedge"]].astype(float)
    rises = (corners[:, 3:] - corners[:, :3]).mean(axis=1, keepdims=True)
    volumes = np.linalg.det(np.hstack([corners[:, 1:3] - corners[:, :1], rises])) / 2
    assert volumes.min() > 0
    np.testing.assert_allclose(grid.point_data["mode1_imag"], 2 * grid.point_data["mode1_real"])
    return grid, volumes.sum()


@pytest.mark.parametrize("line", [{}, SLANTED])
def test_a_uniform_cross_flow_is_revolved_into_one(tmp_path, line):
    section = CoordinateSystem(True, 1, **line)
    mesh = slanted(half_plane()) if line else half_plane()
    mode = np.tile([*section.radial, -1.0], (len(mesh.points), 1))
    grid, volume = written(tmp_path, mesh, section, mode)
    assert volume == pytest.approx(np.pi * (3.5 * 1.2**2 - 1 / 6), rel=0.02)
    across = np.append(section.radial, 0)
    assert np.abs(grid.point_data["mode1_real"] - across).max() < 1e-6
    heights = (grid.points - [*section.origin, 0]) @ across
    np.testing.assert_allclose(grid.point_data["mode1_real_temperature"], heights, atol=1e-6)


def test_a_span_gets_two_waves(tmp_path):
    mesh = half_plane()
    mode = np.tile([1.0, 2.0, 3.0], (len(mesh.points), 1))
    grid, volume = written(tmp_path, mesh, CoordinateSystem(False, 4), mode)
    assert volume == pytest.approx(np.pi * (3.5 * 1.2 - np.pi / 8), rel=0.01)
    phase = 4 * grid.points[:, 2]
    right = np.column_stack([np.cos(phase), 2 * np.cos(phase), 3 * np.sin(phase)])
    np.testing.assert_allclose(grid.point_data["mode1_real"], right, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("m", [0, 1, 2])
def test_the_mirror_image_is_the_other_half_of_the_plane(tmp_path, m):
    case = section_case(m, actuators=[SLOT], sensors=[{"type": "pressure", "at": [1, 0.5]}])
    result = sw.run(case, tmp_path, until="spectrum")
    scene = Scene(sources := Sources(result))
    assert np.linalg.norm(scene.bodies, axis=1) == pytest.approx(0.5) and np.ptp(scene.bodies) == 1
    assert scene.devices("sensor").tolist() == [[1, 1, 0.5], [1, 1, -0.5]]
    # The vorticity about z is that of the revolved velocity, by Stokes's theorem on each cell.
    grid = meshio.read(tmp_path / "fields" / "mode_3d.vtu")
    nearest = KDTree(grid.points).query(np.pad(sources.mesh.points, ((0, 0), (0, 1))))[1]
    (mode,) = [values for name, values in grid.point_data.items() if name.endswith("real")]
    corners = sources.mesh.points[sources.mesh.corners]
    sides = np.roll(corners, -1, axis=1) - corners
    areas = np.linalg.det(sides[:, :2]) / 2
    for velocity, vorticity in (
        (mode[nearest, :2], sources.field("spectrum", "vorticity")),
        (sources.field("steady", "velocity"), sources.field("steady", "velocity_vorticity")),
    ):
        at = velocity[sources.mesh.cells]
        along = (at[:, :3] + np.roll(at[:, :3], -1, axis=1) + 4 * at[:, 3:]) / 6
        circulation = np.sum(along * sides, axis=(1, 2))
        drawn = areas * vorticity[sources.mesh.cells[:, 3:]].mean(axis=1)
        assert np.corrcoef(circulation, drawn)[0, 1] > 0.95
    own = sources.array("steady", "velocity_vorticity")
    frame, opposite = map(frame_painter(result), (own, -own))
    assert np.mean(frame[::-1] == opposite) > 0.9 > np.mean(frame[::-1] == frame)
