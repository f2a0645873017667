"""What release 0.1 computed for a case that it misread is not kept."""

import numpy as np
import pytest
from commands import ROOT, python
from dense_reference import relative
from placed_on_ranks import findings
from small_flows import meshed

import stillwake as sw
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.mesh import MESH

SIDES = {"type": "inflow", "velocity": [1, 0]}
WRAPPED = {
    "far": {"type": "inflow", "box": [[-10, -10], [20, 10]]},
    "Outlet": {"type": "outflow"},
    "Body": {"type": "wall"},
}
PUSH = {"type": "body-force", "at": [1, 1], "radius": 0.05}


@pytest.mark.parametrize(
    ("changes", "released", "was_right"),
    [
        ({}, "076580dce93454f6018281b7", True),
        ({"boundaries.Sides": SIDES}, "1990f2345faabc83cb29f3c6", True),
        ({"boundaries.Sides": SIDES | {"velocity": [0.9, 0]}}, "95d76d36501956eda7e00409", False),
        ({"boundaries": WRAPPED}, "085bf33a81f4ad2ccc341350", False),
        ({"actuators.1.angles": [88, 92]}, "ca6addde7817632dd3057fe4", False),
        ({"actuators": [PUSH]}, "2d4c52567ac9b6ea29553572", False),
        ({"sensors.1.radius": 0.2}, "d53ef04b9227d08b13eebd52", False),
    ],
)
def test_only_a_misread_case_gets_a_new_fingerprint(tmp_path, changes, released, was_right):
    case = sw.load_case("cylinder", {"mesh.level": 0, "reynolds": 5} | changes)
    run = sw.Study(case, tmp_path)._run
    run.neighbour = meshed(case, run.fingerprint(MESH))
    run.prepare()
    assert (run.fingerprint(LINEARIZE) == released) == was_right


def test_two_ranks_read_a_case_as_one_does(tmp_path):
    python(ROOT / "tests" / "support" / "placed_on_ranks.py", tmp_path, ranks=2, timeout=120)
    found, right = np.load(tmp_path / "found.npz"), findings(tmp_path)
    assert str(found["said"]) == right["said"] and right["said"].count("narrower") == 3
    assert relative(found["response"] / right["response"], np.ones_like(right["response"])) < 1e-7
