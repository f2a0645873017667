"""The FMU, in FMPy."""

import re
import shutil
from pathlib import Path

import fmpy
import numpy as np
import pytest
from commands import POST, execute, in_process
from compiled_controller import COMPILER, STRICT, CompiledController
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from fmu_instance import Unit

import stillwake as sw


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = shutil.copytree(POST.parent, tmp_path_factory.mktemp("fmu") / "copy") / "sensors"
    assert "wake.fmu" in in_process("export", folder, "--format=FMU", "--prefix=wake")
    fmpy.extract(folder / "export" / "wake.fmu", folder / "unit")
    return folder


def test_fmpy_finds_no_fault_and_the_source_has_every_function(folder):
    assert validate_fmu(folder / "export" / "wake.fmu") == []
    source = (folder / "unit" / "sources" / "wake_fmu.c").read_text()
    headers = Path(fmpy.__file__).with_name("c-code")
    declared = set(re.findall(r"TYPE +fmi2(\w+);", (headers / "fmi2Functions.h").read_text()))
    model_exchange = declared - set(re.findall(r"FMI\((\w+)\)", source))
    assert len(model_exchange) == 10 and "GetDerivatives" in model_exchange
    flags = [*STRICT.split(), "-DFMI2_FUNCTION_PREFIX=wake_", "-c", "wake_fmu.c", "-o", "unit.o"]
    execute([COMPILER, *flags], cwd=folder / "unit" / "sources")
    assert b"wake_fmi2DoStep" in (folder / "unit" / "sources" / "unit.o").read_bytes()


def test_the_nonlinear_flow_is_stabilised_through_it(folder):
    flow = sw.Study(folder / "case.toml", folder).simulation(phase=0.3)
    start = flow.energy
    with Unit(folder / "unit") as unit:
        while flow.energy > 1e-6 * start:
            flow.step(unit.step(flow.steady_y + flow.y, flow.dt))
            assert flow.t < 300


@pytest.mark.parametrize("steps", [[1.0], [0.1], [3.0], [0.37, 2.9, 0.02, 1.21]])
def test_any_step_takes_the_samples_that_fall_into_it(folder, steps):
    code = CompiledController(folder / "unit" / "sources", prefix="wake")
    period, draw = code.defined["SAMPLE_TIME"], np.random.default_rng(0).standard_normal
    # In samples, which the switch-on puts at 2, 3, 4 and so on.
    now, next_sample, right = 0.0, 2, np.zeros(2)
    with Unit(folder / "unit", switch_on=2 * period) as unit:
        for step in np.resize(steps, 90):
            y, now = draw(2), round(now + step, 9)
            while next_sample < now:
                right, next_sample = code(y), next_sample + 1
            np.testing.assert_allclose(unit.step(y, step * period), right, atol=1e-13)
    assert right.any()


def test_a_saved_state_repeats_the_steps_in_another_instance(folder):
    readings = np.random.default_rng(1).standard_normal((40, 2))
    with Unit(folder / "unit") as one, Unit(folder / "unit") as other:
        for y in readings[:20]:
            one.step(y, 0.05)
            other.step(-y, 0.11)
        time, saved = one.time, one.fmu.getFMUState()
        right = [one.step(y, 0.05) for y in readings[20:]]
        stored = one.fmu.serializeFMUState(saved)
        for unit, state in ((one, saved), (other, other.fmu.deserializeFMUState(stored))):
            unit.fmu.setFMUState(state)
            unit.fmu.freeFMUState(state)
            unit.time = time
            np.testing.assert_array_equal([unit.step(y, 0.05) for y in readings[20:]], right)
        with pytest.raises(FMICallException):
            one.fmu.deserializeFMUState(b"x" + stored[1:])


def test_an_offset_is_tared_and_bad_input_is_reported(folder, capsys):
    with Unit(folder / "unit", tare1=0, tare2=0) as one:
        right = [one.step([0.1, 0.2], 0.3) for _ in range(9)]
    with Unit(folder / "unit", tare1=3, tare2=-4) as unit:
        np.testing.assert_allclose([unit.step([3.1, -3.8], 0.3) for _ in range(9)], right)
        assert not unit.step([np.nan, 0], 0.3).any() and "not finite" in capsys.readouterr().out
        for call in (lambda: unit.step([0, 0], -1), lambda: unit.fmu.getReal([99])):
            with pytest.raises(FMICallException):
                call()
