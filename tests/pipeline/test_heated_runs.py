"""The stages of a run, on flows that carry a temperature."""

from contextlib import closing

import meshio
import numpy as np
import pytest
from commands import POST
from dense_gains import Gains
from dense_reference import dense_of
from heated_flows import FROM_BELOW, box

import stillwake as sw

AT_REST = pytest.approx({"Floor": 1, "Lid": -1}, abs=5e-4)


def cell(folder, cells=5, **keys):
    """One roll, a heater on each half of the floor, and a thermometer above each."""
    places = (0.25, 0.75)
    heaters = [{"type": "heater", "boundary": "Floor", "at": (x, 0), "radius": 0.5} for x in places]
    sensors = [{"type": "temperature", "at": (x, 0.5)} for x in places]
    return box(folder, FROM_BELOW, 5000, cells, actuators=heaters, sensors=sensors, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["state", "output"])
def test_benard_s_rolls_are_brought_to_rest(tmp_path, feedback):
    case = sw.load_case("benard", {"control.feedback": feedback})
    result = sw.run(case, tmp_path, skip=["reduce", "report"])
    growing = [value.real for value in result.spectrum.open_loop if value.real > 0]
    assert len(growing) == 7 and growing[0] == pytest.approx(0.276, abs=2e-3)
    run = result.simulation
    assert run.verdict == "stabilised" and run.energy_final < 1e-6 * run.energy_at_switch_on
    assert run.nusselt_at_switch_on["Floor"] == pytest.approx(1.99, abs=0.02)
    assert run.nusselt_final == AT_REST and result.steady.nusselt == AT_REST
    assert not result.warnings


@pytest.mark.slow
def test_every_stage_serves_a_cell_and_so_does_the_gym(tmp_path):
    case = cell(tmp_path, resolvent={"omega": [0.5]}, growth={"times": [2.0]}, flow={"speed": 2})
    study = sw.Study(case, tmp_path / "run")
    result = study.run()
    assert result.simulation.verdict == "stabilised" and result.reduction.error < 1e-3
    dense = dense_of(study.system)
    assert np.linalg.norm(dense.gain()) == pytest.approx(result.riccati.gain_norm, rel=1e-5)
    assert result.resolvent.gain == pytest.approx(Gains(dense).harmonic([0.5])[0], rel=1e-4)
    assert result.growth.gain == pytest.approx(Gains(dense).transient([2.0])[0], rel=1e-4)

    page = (result.folder / "report.html").read_text()
    for shown in ("animation of the temperature", "Temperature. Before", "Temperature. The opt"):
        assert shown in page
    assert "Vorticity. Before" in page and "Vorticity. The base flow" not in page
    final = meshio.read(result.folder / "fields" / "final.vtu")
    heights = final.points[:, 1]
    assert final.point_data["velocity_temperature"] == pytest.approx(0.5 - heights, abs=1e-3)

    by_field = case.updated({"control.gain_file": result.folder / "fields" / "gain.vtu"})
    carried = sw.run(by_field, tmp_path / "carried", until="gain", skip="report")
    assert carried.closed_loop[0] == pytest.approx(result.closed_loop[0], rel=1e-5)
    with pytest.raises(sw.InputError, match="moves neither heaters"):
        sw.place(case, tmp_path / "placed")

    with closing(sw.environment(case, result.folder, periods=4, render_mode="rgb_array")) as env:
        observation, _ = env.reset(seed=0)
        rolling = env.render().astype(int)
        policy, is_over = env.unwrapped.policy(), False
        while not is_over:
            observation, _, _, is_over, info = env.step(policy(observation))
        resting = env.render().astype(int)
    assert info["energy"] < 1e-4 * result.simulation.energy_at_switch_on
    # The colours of a fluid at rest change with the height alone.
    assert (
        np.ptp(resting[9:-9, 9:-9], axis=1).max() < 10 < np.ptp(rolling[9:-9, 9:-9], axis=1).max()
    )


@pytest.mark.slow
def test_the_rayleigh_number_is_swept(tmp_path):
    """A closed square with insulated sides turns over at Ra 2585."""
    case = box(tmp_path, FROM_BELOW, 2000, cells=8)
    over = {"temperature.rayleigh": [2400, 2800]}
    swept = sw.sweep(case, over=over, critical_in="temperature.rayleigh", output=tmp_path / "sweep")
    below, above = swept.points
    assert swept.critical_value == pytest.approx(2585, rel=5e-3)
    assert below.growth_rate < 0 < above.growth_rate and above.nusselt == pytest.approx(1)
    assert above.settings["reynolds"] == pytest.approx(np.sqrt(2800 / 0.71))
    found = sw.sweep(case, critical=True, until="spectrum", output=tmp_path / "onset")
    assert 0.71 * found.critical_reynolds**2 == pytest.approx(2585, rel=5e-3)


@pytest.mark.slow
def test_a_heated_body_in_a_stream_sheds_as_a_cold_one_until_buoyancy_acts(tmp_path):
    cold = sw.load_case(POST, {"control.capture": "off"})
    (body,) = (name for name, entry in cold.boundaries.items() if entry.forces)
    heated = cold.updated({f"boundaries.{body}.temperature": 1}, temperature={"prandtl": 0.71})
    plain = sw.run(cold, tmp_path / "cold", until="spectrum")
    forced = sw.run(heated, tmp_path / "forced", until="spectrum")
    assert forced.steady.drag == pytest.approx(plain.steady.drag, rel=1e-8)
    assert forced.spectrum.open_loop[0] == pytest.approx(plain.spectrum.open_loop[0], rel=1e-6)
    assert forced.steady.nusselt[body] > 1
    mixed = heated.updated({"temperature.richardson": 0.1})
    result = sw.run(mixed, tmp_path / "mixed", skip=["reduce", "report"])
    assert abs(result.steady.lift - plain.steady.lift) > 1e-2
    assert result.simulation.verdict == "stabilised"
    assert result.simulation.nusselt_final == pytest.approx(result.steady.nusselt, abs=1e-2)
