import shutil

import pytest
from commands import stillwake, summary
from mesh_writers import write_all_formats
from small_flows import duct, linearized

import stillwake as sw
from stillwake.mesh.geometries import build_geometry

BY_NUMBER = {
    "1": {"type": "inflow", "profile": "parabolic"},
    "2": {"type": "outflow"},
    "3": {"type": "wall"},
    "4": {"type": "wall"},
}


def test_every_format_gives_the_eigenvalue_of_the_built_in_mesh(channel, tmp_path):
    right, found = channel.spectrum.eigenvalues[0], {}
    for name, path in write_all_formats(build_geometry("channel", 0), tmp_path).items():
        system = linearized(sw.Case(reynolds=400, mesh={"file": path}, boundaries=BY_NUMBER)).system
        found[name] = sw.rightmost(system, 1, near=[right]).eigenvalues[0]
    straight = [value for name, value in found.items() if name.endswith("-linear")]
    curved = [value for name, value in found.items() if not name.endswith("-linear")]
    assert curved == pytest.approx([right] * len(curved), rel=1e-8)
    # Formats without mid-edge nodes hold a polygon for the body.
    assert straight == pytest.approx([straight[0]] * len(straight), rel=1e-8)
    assert straight[0] == pytest.approx(right, rel=0.02)


def test_an_edited_geometry_is_meshed_again_on_two_ranks(tmp_path):
    geometry = shutil.copy(duct(tmp_path).mesh.file, tmp_path / "my duct.geo")
    (tmp_path / "duct.toml").write_text(
        'reynolds = 10\nmesh.file = "my duct.geo"\n[boundaries]\nleft.type = "inflow"\n'
        'right.type = "outflow"\nfloor.type = "wall"\nlid.type = "wall"\n'
    )
    sizes = []
    for case in (tmp_path / "duct.toml", tmp_path / "run" / "case.toml"):
        stillwake("run", case, "--until", "steady", "-o", tmp_path / "run", "-n", 2)
        sizes.append(summary(tmp_path / "run")["sizes"]["velocity"])
        geometry.write_text(geometry.read_text().replace("0.2", "0.1"))
    assert sizes[1] > 3 * sizes[0]
