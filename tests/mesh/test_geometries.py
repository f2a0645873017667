import signal
from functools import cache

import gmsh
import numpy as np
import pytest
from mesh_measures import area, lengths
from scipy.spatial import KDTree
from scipy.special import ellipe

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.built_in.catalogue import build_geometry, expected_unknowns
from stillwake.mesh.built_in.geometries import GEOMETRIES
from stillwake.mesh.cleaning.clean import clean
from stillwake.mesh.raw import RawMesh

built = cache(build_geometry)
# Width, height, the body's half-axes, and the upper slot
FACTS = {
    "channel": (5, 1, 0.1, 1 / 6, (50, 80)),
    "cylinder": (30, 20, 0.5, 0.5, (60, 80)),
    "dfg": (2.2, 0.41, 0.05, 0.05, (50, 80)),
}


@pytest.mark.parametrize("name", FACTS)
def test_area_and_boundary_lengths(name):
    width, height, a, b, _ = FACTS[name]
    mesh = built(name, 1)
    assert [group.name for group in mesh.groups] == ["Inlet", "Outlet", "Sides", "Body"]
    assert width * height - area(mesh) == pytest.approx(np.pi * a * b, rel=1e-4)
    perimeter = 4 * b * ellipe(1 - (a / b) ** 2)
    assert lengths(mesh) == pytest.approx({1: height, 2: height, 3: 2 * width, 4: perimeter}, 1e-4)
    assert mesh.points[mesh.groups[0].facets, 0].max() == mesh.points[:, 0].min()


@pytest.mark.parametrize("name", FACTS)
@pytest.mark.parametrize(
    ("level", "unknowns", "slot_edges"), [(0, 2000, 2), (1, 4800, 3), (2, 12300, 5), (3, 28900, 7)]
)
def test_levels(name, level, unknowns, slot_edges):
    mesh = built(name, level)
    checked = clean(RawMesh(mesh.points, [mesh.cells], mesh.groups))
    assert np.array_equal(checked.cells, mesh.cells)
    assert np.array_equal(checked.points, mesh.points)

    edges = mesh.boundary_facets()
    x, y = mesh.points[edges[:, 2]].T
    free = np.isclose(x, x.max()) | ((name == "cylinder") & np.isclose(abs(y), 10))
    assert 2 * (len(mesh.points) - len(np.unique(edges[~free]))) == pytest.approx(unknowns, rel=0.1)

    _, _, a, b, (start, end) = FACTS[name]
    rim = (mesh.points[np.unique(mesh.groups[3].facets)] - GEOMETRIES[name].centre) / [a, b]
    for side in (1, -1):
        angles = side * np.degrees(np.arctan2(rim[:, 1], rim[:, 0]))
        slot = np.sort(angles[(angles > start - 1e-6) & (angles < end + 1e-6)])
        assert slot[[0, -1]] == pytest.approx([start, end])
        assert len(slot) > slot_edges


@pytest.mark.parametrize(("name", "axis"), [("channel", 0.5), ("cylinder", 0)])
def test_mirror_symmetry(name, axis):
    mesh = built(name, 1)
    distance, image = KDTree(mesh.points).query(mesh.points * [1, -1] + [0, 2 * axis])
    assert distance.max() < 1e-15
    assert set(map(frozenset, image[mesh.cells])) == set(map(frozenset, mesh.cells))


def test_the_section_of_the_sphere():
    mesh = built("sphere-section", 0)
    assert [group.name for group in mesh.groups] == ["Inlet", "Outlet", "Sides", "Body", "Axis"]
    assert 27 * 9 - area(mesh) == pytest.approx(np.pi / 8, rel=1e-4)
    assert lengths(mesh) == pytest.approx({1: 9, 2: 9, 3: 27, 4: np.pi / 2, 5: 26}, 1e-4)
    assert mesh.points[mesh.groups[4].facets, 1] == pytest.approx(0, abs=1e-15)


def test_further_levels_and_bad_requests():
    assert expected_unknowns(5) == pytest.approx(28900 * 2.4**2)
    with pytest.raises(InputError, match="level -1"):
        build_geometry("dfg", -1)
    with pytest.raises(InputError, match="channel, cylinder, dfg"):
        build_geometry("wing", 1)


def test_is_silent_and_leaves_no_trace(capfd):
    handler = signal.getsignal(signal.SIGINT)
    build_geometry("dfg", 0)
    assert capfd.readouterr() == ("", "")
    assert signal.getsignal(signal.SIGINT) is handler
    assert not gmsh.isInitialized()


def test_callers_use_of_gmsh_is_kept_and_changes_nothing():
    expected = built("channel", 0)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.geo.addPoint(0, 0, 0)
        gmsh.model.geo.addPoint(900, 900, 0)
        gmsh.model.geo.synchronize()
        gmsh.model.add("other")
        gmsh.model.setCurrent("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        models = gmsh.model.list()
        mesh = build_geometry("channel", 0)
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert gmsh.model.getEntities() == [(0, 1), (0, 2)]
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()
    assert np.array_equal(mesh.points, expected.points)
    assert np.array_equal(mesh.cells, expected.cells)
