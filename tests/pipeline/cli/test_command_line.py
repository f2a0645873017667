import sys
import tomllib

import numpy as np
import pytest
import scipy.io
from commands import BIN, DUCT, QUICK, in_process, new_process, python, stillwake, summary
from dense_reference import Dense, random_matrices, relative, with_planted_modes

import stillwake as sw
from stillwake.cli import doctor


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "chanel"], "Did you mean 'channel'"),
        (["run", "channel", "--re", "0"], "reynolds: it should be greater than 0"),
        (["run", "channel", "--re", "abc"], "--re"),
        (["run", "channel", "--set", "control.limt=1"], "Did you mean 'limit'"),
        (["run", DUCT, "--set", "sensors.1.at=[9,9]"], "sensors.1: the point"),
        (["run", "channel", "--until", "gian"], "Did you mean 'gain'"),
        (["run", "channel", "-o", "/dev/null/x"], "Cannot write to the folder"),
        (["run", "channel", "--level", "11"], "--set limits.level=11"),
        (["run", "channel", "--set", "limits.memory_gb=0.1"], "--set limits.memory_gb="),
        (["run", *QUICK, "--set", "simulation.dt=1e-9"], "--set limits.steps="),
        (["sweep", "channel", "--re", "1:1e9:1"], "--set limits.sweep_points="),
        (["sweep", "channel", "--re", "500:200:50"], "holds no values"),
        (["sweep", "channel", "--re", "200,-1"], "greater than 0"),
        (["sweep", "channel", "--re", "200", "--group-size", "2"], "groups of 2"),
        (["sweep", "channel", "--re", "200", "--part", "0/2"], "I from 1 to N"),
        (["lqr", "absent.mat"], "does not exist"),
        (["report", "."], "missing or damaged"),
    ],
)
def test_bad_input_exits_with_2_before_any_result(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert in_process(*arguments, status=2).count(cause) == 1
    assert not list(tmp_path.rglob("*.npz"))


@pytest.mark.slow
def test_failures_on_several_ranks_are_told_once_and_keep_their_stages(tmp_path, many):
    """One start of MPI serves them all, which also shows that the ranks stay in step."""
    matrices = with_planted_modes([0.2 + 3j])
    matrices["C"][:, -2:] = 0
    scipy.io.savemat(tmp_path / "blind.mat", matrices)
    run, blow_up = ["run", str(DUCT), "--until=simulate"], ["dt=0.1", "end=9", "disturbance=300"]
    commands = {
        "Did you mean 'limit'": (2, [*run, "--set=control.limt=1"]),
        "sensors.1: the point": (2, [*run, "--set=sensors.1.at=[9,9]"]),
        "Cannot write to the folder": (2, [*run, "-o/dev/null/x"]),
        "does not exist": (2, ["lqr", "absent.mat"]),
        "cannot see": (1, ["lqr", "blind.mat"]),
        "missed the tolerance": (1, [*run, "--set=control.max_dimension=4", "-ospectrum"]),
        "smaller simulation.dt": (
            1,
            [*run, *(f"--set=simulation.{b}" for b in blow_up), "-oriccati"],
        ),
        "method found base flows": (
            1,
            [*run, "--re=1e9", "--set=boundaries.Inlet.profile=uniform", "-osizes"],
        ),
    }
    (tmp_path / "commands.py").write_text(
        "from stillwake.cli.app import execute\n"
        f"for status, command in {list(commands.values())}:\n"
        "    assert execute(command) == status, command\n"
    )
    output = python("commands.py", ranks=many, cwd=tmp_path)
    assert {cause: output.count(cause) for cause in commands} == dict.fromkeys(commands, 1), output
    assert not list((tmp_path / "runs").rglob("*.npz"))
    for kept in ("sizes", "spectrum", "riccati"):
        assert kept in summary(tmp_path / kept) and "simulation" not in summary(tmp_path / kept)
    assert list(tmp_path.rglob("gain.mat")) == [tmp_path / "riccati" / "gain.mat"]


@pytest.mark.slow
def test_a_step_of_our_own_choosing_is_halved_after_a_blow_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("stillwake.simulation.time_scales.stable_time_step", lambda *_: 0.03)
    monkeypatch.setattr("stillwake.simulation.time_scales.STEPS_PER_PERIOD", 1)
    timing = {"switch_on": 9, "end": 10, "disturbance": 0.5}
    case = sw.load_case("channel", {"mesh.level": 0}, simulation=timing, reduction={"steps": 2})
    assert sw.run(case, tmp_path, until="simulate", verbose=True).simulation.dt == 0.015
    assert "blew up" in capsys.readouterr().out
    sw.run(case.updated({"simulation.end": 11}), tmp_path, until="simulate", verbose=True)
    assert "goes on from t = 10.0" in capsys.readouterr().out


def test_init_prints_the_built_in_case(tmp_path):
    (tmp_path / "mine.toml").write_text(in_process("init", "cylinder"))
    assert sw.load_case(tmp_path / "mine.toml") == sw.load_case("cylinder")


@pytest.mark.slow
def test_the_doctor_finds_a_missing_compiler_and_nothing_else():
    output = stillwake("doctor", env={"CC": "/bin/false"}, status=1)
    assert output.count("FAULT") == 1 and "FAULT compiler" in output and "gcc" in output


@pytest.mark.slow
def test_on_several_ranks_the_doctor_tries_the_folder_and_a_solve():
    output = new_process("doctor", "-n", 2, "-o", "/dev/null/runs", status=1)
    assert output.count("FAULT") == 1 and "FAULT folder     Cannot write" in output
    assert output.count("ok    solve      2 ranks") == 1


@pytest.mark.parametrize(
    "complaint",
    [
        "Traceback\n  a frame\nno slots are free\n",
        f"{'-' * 74}\nno slots\nare free\n\nSome advice.\n{'-' * 74}\n",
    ],
)
def test_the_doctor_quotes_the_cause_of_a_fault(complaint):
    failing = [sys.executable, "-c", "import sys; sys.exit(sys.argv[1])", complaint]
    assert doctor._run(failing) == (False, "no slots are free")


@pytest.mark.slow
def test_the_doctor_finds_a_compiler_that_builds_forms_but_not_the_solver(tmp_path):
    picky = tmp_path / "cc"
    picky.write_text(
        '#!/bin/sh\ncase "$*" in *factors.c*) echo error: too new >&2; exit 1;; esac\nexec cc "$@"'
    )
    picky.chmod(0o755)
    output = stillwake("doctor", env={"CC": str(picky)}, status=1)
    assert output.count("FAULT") == 1 and "without factors.c" in output and "too new" in output


def test_the_doctor_keeps_open_mpi_settings_but_not_those_of_a_job(monkeypatch):
    echo = [sys.executable, "-c", "import os; print(os.environ.get('OMPI_MCA_btl'))"]
    monkeypatch.setenv("OMPI_MCA_btl", "self")
    assert doctor._run(echo) == (True, "self")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "1")
    assert doctor._run(echo) == (True, "None")


@pytest.mark.slow
def test_a_terminal_gets_bars_and_a_log_does_not(tmp_path):
    arguments = ["run", DUCT, "--until", "spectrum", "-o"]
    log = stillwake(*arguments, tmp_path / "log", env={"PYTHONIOENCODING": "ascii"})
    assert "\x1b" not in log and "open loop" in log
    command = [
        "timeout",
        "90",
        *map(str, [BIN / "stillwake", *arguments, tmp_path / "tty", "-n", "2"]),
    ]
    script = tmp_path / "terminal.py"
    script.write_text(f"import pty\npty.spawn({command!r})")
    shown = python(script, env={"TERM": "xterm"})
    assert "━" in shown and "base flow" in shown


def test_a_case_without_devices_runs_through_the_spectrum(tmp_path):
    bare = ["run", "channel", "--level", "0", "--set", "actuators=[]", "--set", "sensors=[]"]
    assert "ends at the spectrum" in in_process(*bare, "-o", tmp_path)
    assert summary(tmp_path)["spectrum"]["open_loop"][0][0] > 0
    assert tomllib.loads((tmp_path / "case.toml").read_text())["sensors"] == []
    assert "needs [[actuators]]" in in_process(*bare, "-o", tmp_path, "--until", "gain", status=2)


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_lqr_and_reduce_on_a_users_file(tmp_path, many, parallel):
    command, ranks = (stillwake, many) if parallel else (in_process, 1)
    matrices = random_matrices(7, n=90, shift=0.9)
    dense = Dense(matrices)
    saved = {"E": matrices["M"], "J": matrices["G"].T} | {k.lower(): matrices[k] for k in "ABCD"}
    scipy.io.savemat(tmp_path / "mine.mat", saved)
    common = [tmp_path / "mine.mat", "-o", tmp_path / "out", "-n", ranks]
    assert "closed loop is stable" in command("lqr", *common, "--input-weight", "2,3")
    K = scipy.io.loadmat(tmp_path / "out" / "gain.mat")["K"]
    assert relative(K, dense.gain(np.array([2, 3]))) < 1e-6

    command("reduce", *common, "--tol", "1e-6", "--gain", tmp_path / "out" / "gain.mat")
    rom = scipy.io.loadmat(tmp_path / "out" / "rom.mat")
    closed = (dense.A - dense.B @ K @ dense.N, dense.B, dense.C - dense.D @ K @ dense.N, dense.D)
    found, right = (sw.StateSpace(*m).response([0, 1]) for m in ([rom[k] for k in "ABCD"], closed))
    assert np.abs(found - right).max() < 1e-6
    assert {"riccati", "reduction"} <= summary(tmp_path / "out").keys()
