"""The jet behind a symmetric sudden expansion bends to one wall, and does not oscillate."""

import json

import numpy as np
import pytest

import stillwake as sw
from stillwake.stages.nonlinear.from_case import time_scales

# Each block's triangles mirror those across the axis.
GEOMETRY = """
y[] = {-1.5, -0.5, 0, 0.5, 1.5};
For k In {0:4}
  Point(1 + k) = {0, y[k], 0}; Point(11 + k) = {18, y[k], 0}; Line(1 + k) = {1 + k, 11 + k};
EndFor
Transfinite Curve{1:5} = 19 Using Progression 1.12;
For k In {0:3}
  Line(11 + k) = {1 + k, 2 + k}; Line(21 + k) = {11 + k, 12 + k};
  Transfinite Curve{11 + k, 21 + k} = 3;
  Curve Loop(1 + k) = {1 + k, 21 + k, -2 - k, -11 - k}; Plane Surface(1 + k) = {1 + k};
EndFor
Transfinite Surface{1, 2} Left; Transfinite Surface{3, 4} Right;
Physical Surface(9) = {1:4}; Physical Curve("Inlet") = {12, 13}; Physical Curve("Outlet") = {21:24};
Physical Curve("Walls") = {1, 5, 11, 14};
"""
CASE = """
reynolds = 110
mesh.file = "expansion.geo"
actuators = [{ type = "body-force", at = [1.0, 0.0], radius = 0.4 }]
sensors = [{ type = "velocity-y", at = [3.0, 0.0] }]
[boundaries]
Inlet = { type = "inflow", profile = "parabolic" }
Outlet = { type = "outflow" }
Walls = { type = "wall" }
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("expansion")
    (folder / "expansion.geo").write_text(GEOMETRY)
    (folder / "case.toml").write_text(CASE)
    return sw.Study(folder / "case.toml", folder / "run")


def scales_of(study):
    with sw.Study(study.case, study.folder)._run.open() as run:
        return time_scales(run)


def test_it_is_waited_for_until_it_rests_unless_a_release_began_the_run(study):
    leading = study.spectrum.eigenvalues[0]
    assert leading.real > 0 and not leading.imag
    flow = study.simulation(phase=0)
    flow.step()
    assert scales_of(study).steady_bifurcation and flow.rate < 0.1 * leading.real
    path = study.folder / "stages" / "shedding.npz"
    arrays = dict(np.load(path))
    assert arrays["history"][-1, 0] < 15 / leading.real
    about = json.loads(str(arrays["about"]))
    del about["figures"]["checkpoint"]["steady_bifurcation"]
    np.savez(path, **arrays | {"about": json.dumps(about)})
    assert not scales_of(study).steady_bifurcation


def test_a_robust_controller_is_refused(study):
    with pytest.raises(sw.InputError, match="does not oscillate"):
        sw.run(study.case.updated({"control.feedback": "robust"}), study.folder, until="controller")
