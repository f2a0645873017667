"""The C code, against the loop that the simulation runs and against SciPy."""

import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.signal
from commands import POST, execute, in_process
from compiled_controller import COMPILER, STRICT, CompiledController, bare_code, write_code
from dense_reference import relative
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.control.loop import close_loop
from stillwake.control.schedule import OutputLaw, Schedule
from stillwake.control.signals import SignalChain


def compiled(directory, schedule, chain, tare, single):
    write_code(directory, bare_code(schedule, chain, tare))
    return CompiledController(directory, single)


def write_gain(directory, gain, prefix):
    law = sw.Controller(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[gain]])
    write_code(directory, bare_code(Schedule.fixed(law), SignalChain(0.1), np.zeros(1), prefix))


@settings(max_examples=6)
@given(st.integers(0, 999), st.lists(st.integers(0, 4), min_size=1, max_size=3), st.booleans())
def test_a_schedule_gives_the_inputs_of_the_simulation_s_loop(seed, orders, limited):
    draw = np.random.default_rng(seed).standard_normal

    def law(n):
        A, W = draw((n, n)) - 4 * np.eye(n), 0.3 * draw((n, 2))
        return OutputLaw(sw.Controller(A, draw((n, 3)), draw((2, n)), draw((2, 3)), W), draw(3))

    schedule = Schedule(list(map(law, orders)), [0, 1.03, 2.51][: len(orders)], 0.4, 0.3)
    chain, tare = SignalChain(0.05, limit=1.5 if limited else np.inf, ramp=0.6 * limited), draw(3)
    loop, readings = close_loop(MPI.COMM_WORLD, schedule, chain, 2), draw((80, 3))
    right = [loop.input(0.05 * n, y, None, None) for n, y in enumerate(readings, 1)]
    with tempfile.TemporaryDirectory() as directory:
        code = compiled(Path(directory), schedule, chain, tare, False)
        assert not code([0, np.inf, 0]).any() and code.status == 1
        np.testing.assert_allclose([code(y + tare) for y in readings], right, atol=1e-10)


def test_single_precision_holds_for_a_companion_form_at_a_high_sample_rate(tmp_path):
    poles = [p for w in (0.7, 1, 1.4, 2) for p in (w * (-0.05 + 1j), w * (-0.05 - 1j))]
    system = scipy.signal.ZerosPolesGain([0, -1, -2], poles, 1).to_ss()
    controller = sw.Controller(system.A, system.B, system.C, system.D)
    t = 1e-3 * np.arange(20000)
    right = scipy.signal.lsim(system, np.sin(t), t, interp=False)[1]
    code = compiled(tmp_path, Schedule.fixed(controller), SignalChain(1e-3), None, True)
    assert relative(np.ravel([code([5 + y]) for y in np.sin(t)]), right) < 1e-5


@pytest.mark.parametrize("single", [False, True])
def test_a_caller_links_only_in_the_precision_of_the_code(tmp_path, single):
    write_gain(tmp_path, 3.0, "controller")
    (tmp_path / "main.c").write_text(
        '#include "controller.h"\n'
        "int main(void) { controller_state state; controller_real y = 2, u;\n"
        "controller_reset(&state); controller_step(&state, &y, &u); return (int)u; }\n"
    )
    same, other = ([COMPILER, *["-DCONTROLLER_SINGLE"] * flag] for flag in (single, not single))
    execute([*same, *STRICT.split(), "-c", "controller.c"], cwd=tmp_path)
    execute([*same, "main.c", "controller.o", "-o", "rig"], cwd=tmp_path)
    execute([tmp_path / "rig"], status=6)
    said = execute([*other, "main.c", "controller.o"], cwd=tmp_path, status=1)
    assert f"controller_step_{'double' if single else 'single'}" in said


def test_two_controllers_share_a_program(tmp_path):
    write_gain(tmp_path, 3.0, "upper")
    write_gain(tmp_path, 5.0, "fade")
    (tmp_path / "main.c").write_text(
        '#include "upper.h"\n#include "fade.h"\n'
        "int main(void) { upper_state a; fade_state b; upper_real y = 2, u; fade_real z = 7, v;\n"
        "upper_reset(&a); fade_reset(&b); upper_step(&a, &y, &u); fade_step(&b, &z, &v);\n"
        "return (int)u + (int)v; }\n"
    )
    sources = "main.c", "upper.c", "fade.c"
    execute([COMPILER, *STRICT.split(), "-DFADE_SINGLE", *sources, "-o", "rig"], cwd=tmp_path)
    execute([tmp_path / "rig"], status=41)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--prefix=2nd", "small letters"),
        ("--prefix=../up", "small letters"),
        ("--prefix=math", "math.h"),
        ("--format=openfom", "Did you mean 'openfoam'"),
        ("--sample-time=0", "positive"),
        ("--sample-time=nan", "positive"),
    ],
)
def test_a_bad_option_is_refused(tmp_path, option, words):
    assert words in in_process("export", tmp_path, option, status=2)


@pytest.mark.slow
def test_a_sample_time_is_refused_where_the_sampled_flow_stays_unstable(tmp_path):
    folder = shutil.copytree(POST.parent, tmp_path / "copy") / "sensors"
    assert "outside the limits" in in_process("export", folder, "--sample-time=5", status=2)
    assert "is unstable" in in_process("export", folder, "--sample-time=1.2", status=2)
    assert not (folder / "export").exists()
    for sample_time in (1e-4, 0.16):
        assert "is stable" in in_process("export", folder, f"--sample-time={sample_time}")
        assert CompiledController(folder / "export").defined["SAMPLE_TIME"] == sample_time


def test_a_stored_schedule_stabilises_the_flow_through_its_c_code(tmp_path):
    folder = shutil.copytree(POST.parent, tmp_path / "copy") / "sensors"
    assert "export" in in_process("export", folder)
    code = CompiledController(folder / "export", single=True)
    flow = sw.Study(folder / "case.toml", folder).simulation(phase=0.3)
    start = flow.energy
    assert code.defined["SAMPLE_TIME"] == flow.dt and code.defined["LAWS"] > 1
    while flow.energy > 1e-6 * start:
        flow.step(code(flow.steady_y + flow.y))
        assert flow.t < 300
    (folder / "export" / "controller.c").write_text("int main;")
    assert "--overwrite" in in_process("export", folder, status=2)
    assert "Cannot write" in in_process("export", folder, "-o", folder / "case.toml", status=2)


@pytest.mark.parametrize(
    ("name", "words"),
    [("state", "state gain"), ("placement", "has not finished"), ("absent", "missing")],
)
def test_what_cannot_be_exported_is_refused(tmp_path, name, words):
    folder = shutil.copytree(POST.parent, tmp_path / "copy") / name
    before = sorted(folder.glob("stages/*.npz"))
    assert words in in_process("export", folder, status=2)
    assert sorted(folder.glob("stages/*.npz")) == before and not (folder / "export").exists()
