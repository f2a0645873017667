"""Cases in physical units."""

import numpy as np
import pytest
from dense_reference import relative
from small_flows import disc, linearized

import stillwake as sw
from stillwake.case.file import case_text
from stillwake.case.weights import design_options

D, U = 0.002, 0.03
WIRE = """
[flow]
length = 0.002
speed = 0.45
viscosity = 1.5e-5
[mesh]
geometry = "cylinder"
"""


def load(folder, text, changes=None):
    (folder / "case.toml").write_text(text)
    return sw.load_case(folder / "case.toml", changes)


def test_a_viscosity_stands_for_the_reynolds_number(tmp_path):
    case = load(tmp_path, WIRE)
    assert (case.reynolds, case.viscosity) == (60, 1.5e-5)
    for change, reynolds, viscosity in [
        ({"flow.speed": 0.9}, 120, 1.5e-5),
        ({"Reynolds": 30}, 30, 3e-5),
        ({"reynolds": 30, "flow.speed": 0.9}, 30, 6e-5),
        ({"flow.viscosity": 1e-5}, 90, 1e-5),
        ({"control.limit": 1}, 60, 1.5e-5),
    ]:
        for new in (case.updated(change), load(tmp_path, WIRE, change)):
            assert (new.reynolds, new.viscosity) == pytest.approx((reynolds, viscosity))
    assert sw.load_case("dfg", {"flow.viscosity": 0.005}).reynolds == 20
    assert sw.load_case("dfg").updated(flow={"viscosity": 0.005}).reynolds == 200


def test_the_stored_case_keeps_the_viscosity(tmp_path):
    case = load(
        tmp_path, WIRE, {"mesh.scale": D, "control.weights": "Scaled", "flow.force_length": D}
    )
    assert load(tmp_path, case_text(case, tmp_path)) == case
    assert load(tmp_path, case_text(case, tmp_path), {"flow.speed": 0.9}).reynolds == 120


def test_a_viscosity_and_another_reynolds_number_are_refused(tmp_path):
    with pytest.raises(sw.InputError, match="line 1: reynolds: flow.viscosity makes it 60"):
        load(tmp_path, "reynolds = 100" + WIRE)
    with pytest.raises(sw.InputError, match="only one"):
        sw.load_case("dfg", {"flow.viscosity": 1, "reynolds": 5})


def test_a_scaled_built_in_case_is_the_same_flow(tmp_path):
    plain = sw.load_case("dfg", {"mesh.level": 0, "reynolds": 20})
    scaled = sw.load_case(
        "dfg", {"mesh.level": 0, "reynolds": 20, "mesh.scale": 50, "flow.speed": 2}
    )
    assert (scaled.sensors[0].at, scaled.control.ramp, scaled.control.limit) == ((30, 10), 7.5, 1)
    # In one folder, so that a mesh or a steady state that was wrongly kept would show.
    one, other = (sw.run(case, tmp_path, until="steady") for case in (plain, scaled))
    assert other.steady.drag == pytest.approx(one.steady.drag, rel=1e-8)
    assert (one.time_unit, other.time_unit, other.warnings) == (0.1, 2.5, [])


def in_units(folder, length, speed, actuator, **control):
    devices = {
        "turn": {"type": "rotation", "boundary": "Body"},
        "push": {"type": "body-force", "at": (length, 0), "radius": 0.4 * length},
    }
    sensors = [
        {"type": "lift"},
        {"type": "pressure", "at": (0, length)},
        {"type": "velocity-y", "at": (2 * length, 0)},
        {"type": "wall-shear", "boundary": "Body", "at": (0, length / 2)},
    ]
    case = disc(
        folder, reynolds=20, actuators=[devices[actuator]], sensors=sensors, control=control
    )
    return case.updated({"mesh.scale": length, "flow.length": length, "flow.speed": speed})


def test_scaled_weights_make_the_response_the_dimensionless_one(tmp_path):
    right = sw.frequency_response(linearized(in_units(tmp_path, 1, 1, "push")).system, 0.5)[0]
    case = in_units(tmp_path, D, U, "push", weights="scaled")
    R, Q = design_options(case).input_weight, design_options(case).output_weight
    found = sw.frequency_response(linearized(case).system, 0.5 * U / D)[0]
    assert np.sqrt(Q[:, None] / R) * found == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_scaled_weights_give_one_controller_in_any_units(tmp_path):
    control = {"feedback": "output", "order": 4, "input_weight": 0.5, "tolerance": 1e-6}
    cases = [
        in_units(tmp_path, 1, 1, "turn", **control),
        in_units(tmp_path, D, U, "turn", weights="scaled", **control),
    ]
    right, found = (sw.run(case, tmp_path / "run", until="controller") for case in cases)
    assert (right.time_unit, found.time_unit, found.warnings) == (None, D / U, [])
    assert relative(np.array(found.closed_loop[:2]) * D / U, np.array(right.closed_loop[:2])) < 1e-4
    assert abs(right.closed_loop[0] / right.spectrum.open_loop[0] - 1) > 1e-3


def test_raw_weights_on_mixed_units_are_named(tmp_path):
    (warning,) = sw.run(in_units(tmp_path, D, U, "turn"), tmp_path / "run", until="mesh").warnings
    assert "mix units" in warning and 'control.weights = "scaled"' in warning
