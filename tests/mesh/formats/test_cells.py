"""Quadrilaterals, higher orders and boundary layers become valid six-node triangles."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_measures import area, least_jacobian, lengths, triangles
from mesh_plain_writers import PlainMesh, grid, write_su2
from mesh_samples import PLATE, SQUARE, assert_is_plate, exported, msh_text, noted, saved

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.files import read_mesh

COARSE = PLATE.replace("0, h}", "0, 2 * h}", 4)
LAYER = """Field[1] = BoundaryLayer; Field[1].CurvesList = {5, 6}; Field[1].Size = FIRST;
Field[1].Ratio = 2; Field[1].Thickness = 0.15; Field[1].Quads = 1; BoundaryLayer Field = 1;
"""
MIXED = COARSE + LAYER.replace("FIRST", "0.04")


@pytest.mark.parametrize("suffix", [".msh", ".mesh", ".su2"])
@pytest.mark.parametrize(("order", "incomplete"), [(2, 0), (2, 1), (3, 0), (4, 1), (5, 1), (6, 0)])
def test_curved_mixed_meshes_of_any_order(tmp_path, suffix, order, incomplete):
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "SaveElementTagType": 2}
    mesh = read_mesh(exported(tmp_path, MIXED, suffix=suffix, **options))
    assert area(mesh) == pytest.approx(8 - np.pi / 4, rel=1e-4)
    assert list(lengths(mesh).values())[-1] == pytest.approx(np.pi, rel=1e-4)
    assert least_jacobian(mesh) > 0
    assert noted(mesh, r"\d+ quadrilaterals were split")
    assert noted(mesh, f"order {order} were lowered") == (order > 2)


@pytest.mark.parametrize("incomplete", [0, 1])
def test_mixed_xdmf_gives_the_triangles_of_its_msh(tmp_path, incomplete):
    path = exported(tmp_path, MIXED, MshFileVersion=2.2, SecondOrderIncomplete=incomplete)
    cells = meshio.read(path, "gmsh")
    meshio.Mesh(cells.points, cells.cells, cell_data=cells.cell_data).write(tmp_path / "a.xdmf")
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert triangles(mesh) == triangles(read_mesh(path))
    assert lengths(mesh) == pytest.approx({1: 2, 2: 12, 3: np.pi}, rel=1e-4)


def test_a_script_that_recombines_at_order_3(tmp_path):
    script = PLATE + "Recombine Surface{1}; Mesh.ElementOrder = 3;\n"
    mesh = read_mesh(saved(tmp_path / "a.geo", script))
    assert_is_plate(mesh)
    assert noted(mesh, "order 3 was lowered")


@pytest.mark.parametrize("quads", [0, 1])
def test_a_layer_thinner_than_the_walls_curve(tmp_path, quads):
    script = COARSE + LAYER.replace("FIRST", "1e-4").replace("Quads = 1", f"Quads = {quads}")
    mesh = read_mesh(exported(tmp_path, script))
    assert_is_plate(mesh)
    assert least_jacobian(mesh) > 0
    assert noted(mesh, "inner edges were bent")


def test_quadrilaterals_from_dolfinx(tmp_path):
    kind = dolfinx.mesh.CellType.quadrilateral
    domain = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (3, 2)], (3, 4), kind)
    left = dolfinx.mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(dolfinx.mesh.meshtags(domain, 1, left, 7), domain.geometry)
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert (len(mesh.cells), area(mesh)) == (24, pytest.approx(6))
    assert lengths(mesh) == pytest.approx({7: 2})


@pytest.mark.parametrize(
    ("order", "left", "right"), [((0, 1, 3, 2), 2, 3), ((0, 1, 3, 2), 0, 1), ((0, 1, 2, 3), 2, 1)]
)
def test_quadrilaterals_from_each_version_of_dolfin(tmp_path, order, left, right):
    """Only one numbering of a cell's edges has every tag outside."""
    plain = grid(3, 3)
    text = '<dolfin><mesh celltype="quadrilateral" dim="2"><vertices>'
    text += "".join(
        f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(plain.points)
    )
    text += "</vertices><cells>"
    for index, cell in enumerate(plain.cells):
        corners = " ".join(f'v{i}="{cell[corner]}"' for i, corner in enumerate(order))
        text += f'<quadrilateral index="{index}" {corners}/>'
    text += '</cells><domains><mesh_value_collection dim="1">'
    for cell, local, tag in [(0, left, 1), (1, left, 1), (2, left, 1), (7, right, 2)]:
        text += f'<value cell_index="{cell}" local_entity="{local}" value="{tag}"/>'
    text += "</mesh_value_collection></domains></mesh></dolfin>"
    mesh = read_mesh(saved(tmp_path / "a.xml", text))
    assert area(mesh) == pytest.approx(9)
    assert [set(mesh.points[group.facets, 0].ravel()) for group in mesh.groups] == [{0}, {3}]


def test_a_symmetric_grid_stays_so_and_no_triangle_fills_a_corner(tmp_path):
    mesh = read_mesh(write_su2(grid(5, 4), tmp_path / "a.su2"))
    cells = triangles(mesh)
    assert {frozenset((x, 4 - y) for x, y in cell) for cell in cells} == cells
    assert np.isin(mesh.cells[:, 3:], mesh.boundary_facets()[:, 2]).sum(axis=1).max() == 1


@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize(
    ("ring", "size"), [([0, 1, 2, 3], 1), ([3, 2, 1, 0], 1), ([0, 1, 3, 3], 2)]
)
def test_a_dart_and_a_collapsed_quadrilateral(tmp_path, ring, size, start):
    points = np.array([(0, 0), (2, 0), (0.5, 0.5), (0, 2)])
    plain = PlainMesh(points, [np.roll(ring, start).tolist()], {})
    assert area(read_mesh(write_su2(plain, tmp_path / "a.su2"))) == pytest.approx(size)


def test_a_very_thin_layer_is_no_crack(tmp_path):
    plain = grid(2, 2)
    plain.points[plain.points[:, 1] == 1, 1] = 1e-7
    assert area(read_mesh(write_su2(plain, tmp_path / "a.su2"))) == pytest.approx(4)


def test_a_crossed_quadrilateral_is_refused(tmp_path):
    with pytest.raises(InputError, match="a cell is inverted"):
        read_mesh(saved(tmp_path / "a.msh", msh_text(SQUARE, [(3, 1, 2, 4, 3)])))


def test_cells_of_order_1_share_the_nodes_of_their_curved_neighbours(tmp_path):
    points = [*SQUARE, (0.5, -0.15, 0), (1, 0.5, 0), (0.55, 0.45, 0)]
    elements = [(9, 1, 2, 3, 5, 6, 7), (2, 1, 3, 4)]
    mesh = read_mesh(saved(tmp_path / "a.msh", msh_text(points, elements)))
    assert (len(mesh.points), area(mesh)) == (9, pytest.approx(1 + 2 / 3 * 0.15))
