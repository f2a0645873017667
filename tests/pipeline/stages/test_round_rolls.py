"""An axisymmetric flow through the nonlinear stages."""

import pytest
from round_flows import HOSTILE, heated
from small_flows import BODY

import stillwake as sw
from stillwake.reporting.key_figures import key_figures


@pytest.mark.slow
def test_three_heaters_take_the_roll_out_of_a_round_dish(tmp_path):
    frame, radii = HOSTILE[0], (0.0, 0.5, 0.95)
    heater = {"type": "heater", "boundary": "Front", "radius": 0.5}
    case = heated(
        1.0,
        3000,
        BODY,
        frame,
        actuators=[heater | {"at": tuple(frame.at((0.0, r)))} for r in radii],
        sensors=[{"type": "temperature", "at": tuple(frame.at((0.5, r)))} for r in radii],
        control={"feedback": "output", "capture": "off"},
    )
    result = sw.run(case, tmp_path, until="simulate", skip=["reduce"])
    run = result.simulation
    assert run.verdict == "stabilised"
    assert run.nusselt_at_switch_on["Front"] > 1.15
    assert run.nusselt_final["Front"] == pytest.approx(1, abs=1e-3)
    assert "drag" in (text := dict(key_figures(result))["base flow"])
    assert "lift" not in text
    with pytest.raises(sw.InputError, match=r"this run has flow\.axisymmetric"):
        sw.export(tmp_path, format="openfoam")
