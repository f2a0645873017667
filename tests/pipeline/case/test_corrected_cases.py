"""Cases that commit aca9e31 misread get the right result, and its stored one is not kept."""

import json

import meshio
import numpy as np
import pytest
import scipy.io
from commands import ROOT, python
from dense_reference import relative
from placed_on_ranks import findings

import stillwake as sw

SIDES = {"type": "inflow", "velocity": [1, 0]}
SLOW_SIDES = {"boundaries.Sides": SIDES | {"velocity": [0.9, 0]}}
WRAPPED_INFLOW = {
    "boundaries": {
        "far": {"type": "inflow", "box": [[-10, -10], [20, 10]]},
        "Outlet": {"type": "outflow"},
        "Body": {"type": "wall"},
    }
}
NARROW_SLOT = {"actuators.1.angles": [88, 92]}
NARROW_FORCE = {"actuators": [{"type": "body-force", "at": [1, 1], "radius": 0.05}]}
NARROW_DISC = {"sensors.1.radius": 0.2}


def linearized(folder, changes):
    """The coarsest cylinder, whose domain is [−10, 20] × [−10, 10]."""
    study = sw.Study(sw.load_case("cylinder", {"mesh.level": 0, "reynolds": 5} | changes), folder)
    study.run("linearize")
    return study


def base_flow(study):
    grid = meshio.read(study.folder / "fields" / "steady.vtu")
    return grid.points[:, :2], grid.point_data["velocity"][:, :2]


@pytest.mark.parametrize(
    ("changes", "released", "was_right"),
    [
        ({}, "076580dce93454f6018281b7", True),
        ({"boundaries.Sides": SIDES}, "1990f2345faabc83cb29f3c6", True),
        (SLOW_SIDES, "95d76d36501956eda7e00409", False),
        (WRAPPED_INFLOW, "085bf33a81f4ad2ccc341350", False),
        (NARROW_SLOT, "ca6addde7817632dd3057fe4", False),
        (NARROW_FORCE, "2d4c52567ac9b6ea29553572", False),
        (NARROW_DISC, "d53ef04b9227d08b13eebd52", False),
    ],
)
def test_only_a_misread_case_gets_a_new_fingerprint(tmp_path, changes, released, was_right):
    linearized(tmp_path, changes)
    about = json.loads(str(np.load(tmp_path / "stages" / "linearize.npz")["about"]))
    assert (about["key"] == released) == was_right


def test_inflows_that_share_a_corner_keep_their_flux(tmp_path):
    points, velocity = base_flow(linearized(tmp_path, SLOW_SIDES))
    outlet = np.flatnonzero(np.isclose(points[:, 0], 20))
    outlet = outlet[np.argsort(points[outlet, 1])]
    y = points[outlet, 1]
    u = velocity[outlet, 0]
    # Simpson's rule is exact on each quadratic edge.
    flux = np.diff(y[::2]) @ (u[:-1:2] + 4 * u[1::2] + u[2::2]) / 6
    assert flux == pytest.approx(20, rel=1e-6)


def test_an_inflow_that_wraps_around_is_a_free_stream(tmp_path):
    points, velocity = base_flow(linearized(tmp_path, WRAPPED_INFLOW))
    far = np.isclose(points[:, 0], -10) | np.isclose(np.abs(points[:, 1]), 10)
    assert far.sum() > 20 and np.abs(velocity[far] - [1, 0]).max() < 1e-6


def test_a_slot_within_one_edge_blows_its_exact_flux(tmp_path):
    """What it blows must cross the outlet, which is 20 high, since the sides let nothing out."""
    outlet = {"type": "velocity-x", "box": [[20, -10], [20, 10]]}
    system = linearized(tmp_path, NARROW_SLOT | {"sensors": [outlet]}).system
    parabola = 2 / 3 * 0.5 * np.radians(4)
    assert 20 * sw.frequency_response(system, 1.0)[0, 0, 0] == pytest.approx(parabola, rel=1e-3)


def test_a_force_within_one_cell_acts_as_a_point_force(tmp_path):
    """The load of a unit point force is the row of a probe at that point."""
    probe = {"type": "velocity-y", "at": [1, 1]}
    linearized(tmp_path, NARROW_FORCE | {"sensors": [probe]})
    matrices = scipy.io.loadmat(tmp_path / "system.mat")
    load = matrices["B"][:, 0] / (2 * np.pi * 0.05**2)
    assert load.sum() == pytest.approx(1, rel=1e-3)
    assert relative(load, matrices["C"][0]) < 0.15


def test_a_disc_within_a_few_cells_reads_the_mean_of_probes_across_it(tmp_path):
    # A sunflower's spiral, whose points share the disc evenly.
    count = np.arange(200)
    offsets = 0.2 * np.sqrt((count + 0.5) / 200) * np.exp(1j * np.pi * (3 - 5**0.5) * count)
    probes = [{"type": "velocity-y", "at": [3 + z.real, z.imag]} for z in offsets.tolist()]
    disc = {"type": "velocity-y", "at": [3, 0], "radius": 0.2}
    linearized(tmp_path, {"sensors": [disc, *probes]})
    C = scipy.io.loadmat(tmp_path / "system.mat")["C"]
    assert relative(C[0], C[1:].mean(axis=0)) < 0.01


@pytest.mark.slow
def test_two_ranks_read_a_case_as_one_does(tmp_path):
    python(ROOT / "tests" / "support" / "placed_on_ranks.py", tmp_path, ranks=2, timeout=120)
    found, right = np.load(tmp_path / "found.npz"), findings(tmp_path)
    assert str(found["said"]) == right["said"] and right["said"].count("narrower") == 3
    assert relative(found["response"] / right["response"], np.ones_like(right["response"])) < 1e-7
