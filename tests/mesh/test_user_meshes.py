import shutil

from mpi4py import MPI

import numpy as np
import pytest
from commands import in_process, stillwake, summary
from mesh_plain_writers import PLAIN_WRITERS, as_meshio, grid
from mesh_samples import PLATE, exported, saved
from mesh_writers import write_all_formats
from small_flows import duct, linearized

import stillwake as sw
from stillwake.case.meshed_flow import MeshedFlow, make_mesh
from stillwake.flow.forces import body_forces
from stillwake.mesh.built_in.catalogue import build_geometry
from stillwake.mesh.files import read_mesh

BY_NUMBER = {
    "1": {"type": "inflow", "profile": "parabolic"},
    "2": {"type": "outflow"},
    "3": {"type": "wall"},
    "4": {"type": "wall"},
}
# The first cells are thinner than the wall's edges are curved.
DFG_WITH_A_LAYER = """
Point(1) = {0, 0, 0, 0.05}; Point(2) = {2.2, 0, 0, 0.15};
Point(3) = {2.2, 0.41, 0, 0.15}; Point(4) = {0, 0.41, 0, 0.05};
Point(5) = {0.2, 0.2, 0}; Point(6) = {0.25, 0.2, 0, 0.014}; Point(7) = {0.15, 0.2, 0, 0.014};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6}; Plane Surface(1) = {1, 2};
Physical Curve(1) = {4}; Physical Curve(2) = {2}; Physical Curve(3) = {1, 3};
Physical Curve(4) = {5, 6}; Physical Surface(1) = {1};
Field[1] = BoundaryLayer; Field[1].CurvesList = {5, 6}; Field[1].Size = 3e-4;
Field[1].Ratio = 2; Field[1].Thickness = 0.02; Field[1].Quads = 1; BoundaryLayer Field = 1;
"""


@pytest.mark.slow
def test_every_format_gives_the_eigenvalue_of_the_built_in_mesh(channel, tmp_path):
    right, found, solved = channel.spectrum.eigenvalues[0], {}, {}
    for name, path in write_all_formats(build_geometry("channel", 0), tmp_path).items():
        mesh = read_mesh(path)
        # Files that give the very same arrays need one solve between them.
        arrays = mesh.points, mesh.cells, *(np.sort(group.facets) for group in mesh.groups)
        key = *(array.tobytes() for array in arrays), *(group.number for group in mesh.groups)
        if key not in solved:
            case = sw.Case(reynolds=400, mesh={"file": path}, boundaries=BY_NUMBER)
            solved[key] = sw.rightmost(linearized(case).system, 1, near=[right]).eigenvalues[0]
        found[name] = solved[key]
    straight = [value for name, value in found.items() if name.endswith("-linear")]
    curved = [value for name, value in found.items() if not name.endswith("-linear")]
    assert curved == pytest.approx([right] * len(curved), rel=1e-8)
    # Formats without mid-edge nodes hold a polygon for the body.
    assert straight == pytest.approx([straight[0]] * len(straight), rel=1e-8)
    assert straight[0] == pytest.approx(right, rel=0.02)


def drag(path, boundaries=BY_NUMBER, **keys):
    boundaries = boundaries | {"4": {"type": "wall", "forces": True}}
    case = sw.Case(mesh={"file": path}, boundaries=boundaries, **{"reynolds": 5} | keys)
    flow = MeshedFlow(case, MPI.COMM_WORLD, make_mesh(case, MPI.COMM_WORLD), "")
    weights = flow.instruments(case).drag_and_lift
    return body_forces(flow.domain, flow.steady_state(case), weights)[0]


def test_other_programs_files_give_the_drag_of_gmshs(tmp_path):
    plain = grid(7, 5, lambda *_: True)
    block = [14, 20, 21, 15]
    plain.cells = [cell for cell in plain.cells if not set(cell) <= set(block)]
    plain.edges[4] = [[block[i - 1], block[i]] for i in range(4)]
    source = as_meshio(plain, "gmsh:physical")
    source.cell_data["gmsh:geometrical"] = source.cell_data["gmsh:physical"]
    source.write(tmp_path / "gmsh.msh", "gmsh22")
    right = drag(tmp_path / "gmsh.msh")
    assert right > 1
    for name, (suffix, write) in PLAIN_WRITERS.items():
        assert drag(write(plain, tmp_path / (name + suffix))) == pytest.approx(right, rel=1e-9), (
            name
        )


def test_a_layer_of_quadrilaterals_gives_the_benchmarks_drag(tmp_path):
    """DFG 2D-1, against FeatFlow's value."""
    path = saved(tmp_path / "layer.geo", DFG_WITH_A_LAYER)
    inflow = {"1": {"type": "inflow", "profile": "parabolic", "speed": 1.5}}
    found = drag(path, BY_NUMBER | inflow, reynolds=20, flow={"length": 0.1})
    assert found == pytest.approx(5.57953523384, rel=2e-3)


def test_a_missing_group_is_blamed_on_save_all(tmp_path):
    with pytest.raises(sw.InputError, match=r"(?s)Found: none.*Mesh\.SaveAll"):
        drag(exported(tmp_path, PLATE, MshFileVersion=2.2, SaveAll=1))


def test_an_edited_geometry_is_meshed_again_on_two_ranks(tmp_path):
    geometry = shutil.copy(duct(tmp_path).mesh.file, tmp_path / "my duct.geo")
    (tmp_path / "duct.toml").write_text(
        'reynolds = 10\nmesh.file = "my duct.geo"\n[boundaries]\nleft.type = "inflow"\n'
        'right.type = "outflow"\nfloor.type = "wall"\nlid.type = "wall"\n'
    )
    sizes = []
    for case, command, ranks in (("duct.toml", in_process, 1), ("run/case.toml", stillwake, 2)):
        command("run", tmp_path / case, "--until", "steady", "-o", tmp_path / "run", "-n", ranks)
        sizes.append(summary(tmp_path / "run")["sizes"]["velocity"])
        geometry.write_text(geometry.read_text().replace("0.2", "0.1"))
    assert sizes[1] > 3 * sizes[0]
