"""The export of a schedule in the Reynolds number, whose code reads the inflow's speed."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import fmpy
import numpy as np
import pytest
from commands import DUCT, in_process
from compiled_controller import CompiledController, bare_code, write_code
from fmpy.validation import validate_fmu
from fmu_instance import Unit
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.loop import close_loop
from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.control.signals import SignalChain
from stillwake.store.schedules import StoredSchedule, fixed_parts


def observer(draw, inputs, sensors, size=1.0):
    A, B, C, W = (draw(shape) for shape in ((3, 3), (3, sensors), (inputs, 3), (3, inputs)))
    return sw.Controller(A - 4 * np.eye(3), B, size * C, 0, 0.3 * W)


@settings(max_examples=4)
@given(st.integers(0, 999), st.integers(2, 4), st.booleans())
def test_along_a_ramp_and_past_both_ends_it_gives_the_simulation_s_inputs(seed, designs, single):
    draw = np.random.default_rng(seed).standard_normal
    law = ReynoldsSchedule(
        np.geomspace(60, 120, designs),
        75.0,
        np.array([1.0, 2.0]),
        controllers=[observer(draw, 2, 3) for _ in range(designs)],
        sensor_powers=np.array([2.0, 1.0, 1.0]),
        tares=draw((9, 3)),
    )
    chain = SignalChain(0.05, limit=1.0, ramp=0.6)
    loop = close_loop(MPI.COMM_WORLD, law, chain, 2)
    with tempfile.TemporaryDirectory() as directory:
        write_code(Path(directory), bare_code(law, chain, draw(3), speed=3.0))
        code = CompiledController(Path(directory), single)
    assert [code.defined["LEAST_SPEED"], code.defined["MOST_SPEED"]] == pytest.approx([2.4, 4.8])
    assert not code([0, 0, 0], np.nan).any() and code.status == 1
    for n, a in enumerate(np.append(np.linspace(0.51, 1.9, 100), np.linspace(1.9, 0.51, 50)), 1):
        y = draw(3)
        loop.sense_inflow(a, a, np.zeros(3))
        right = loop.input(0.05 * n, y - law.tare(1.0), None, None)
        np.testing.assert_allclose(code(y, 3 * a), right, atol=1e-4 if single else 1e-10)
        assert code.status == (0 if 0.8 <= a <= 1.6 else 2)


@pytest.mark.slow
def test_a_run_s_schedule_goes_to_c_and_the_fmu_and_stays_while_it_does(tmp_path, capsys):
    draw = np.random.default_rng(0).standard_normal
    case = sw.load_case(DUCT, {"sensors.1.type": "velocity-x"})
    controllers = [observer(draw, 1, 1, 0.3) for _ in range(3)]

    def run_with(designs):
        readings = np.array([[10.0, 1.0], [40.0, 1.0]])
        parts = fixed_parts(case, True)
        stored = StoredSchedule(np.array([10.0, 25, 40]), parts, None, tuple(designs), readings)
        stored.save(tmp_path / "range" / "schedule.npz")
        changes = {"control.schedule": tmp_path / "range", "control.feedback": "output"}
        return sw.run(case.updated(changes), tmp_path / "run", until="controller").folder

    folder = run_with(controllers)
    assert "control.schedule" in in_process("export", tmp_path / "range", status=2)
    assert "reads no speed" in in_process("export", folder, "--format=openfoam", status=2)
    assert in_process("export", folder, "--sample-time=0.01").count("is stable") == 3
    export = sw.export(folder, format="fmu", sample_time=0.01)
    assert validate_fmu(export / "controller.fmu") == []
    code = CompiledController(export)
    with Unit(fmpy.extract(export / "controller.fmu", tmp_path / "unit")) as unit:
        # Poiseuille's flow on the axis goes with the speed, and that is no cause to act.
        for speed in np.linspace(0.5, 2, 20):
            assert abs(code([speed], speed)) < 1e-9 and abs(unit.step([speed, speed], 0.01)) < 1e-9
        for speed in np.linspace(2.1, 0.4, 40):
            right = code([1.0], speed)
            assert unit.step([1.0, speed], 0.01) == pytest.approx(right, abs=1e-12)
    assert abs(right) > 1e-4 and capsys.readouterr().out.count("left the range") == 2

    assert (run_with(controllers) / "export" / "controller.fmu").exists()
    # The design at Re 40 has no share in the run's own controller, at Re 20.
    run_with([*controllers[:2], controllers[0]])
    assert not (export / "controller.c").exists() and not (export / "controller.fmu").exists()
