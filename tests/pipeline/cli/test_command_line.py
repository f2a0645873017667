import tomllib

import numpy as np
import pytest
import scipy.io
from commands import BIN, QUICK, python, stillwake, summary
from dense_reference import Dense, random_matrices, relative, with_planted_modes

import stillwake as sw


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "chanel"], "Did you mean 'channel'"),
        (["run", "channel", "--re", "0"], "reynolds: it should be greater than 0"),
        (["run", "channel", "--re", "abc"], "--re"),
        (["run", "channel", "--set", "control.limt=1", "-n", "2"], "Did you mean 'limit'"),
        (["run", "channel", "--set", "sensors.3.at=[1,0.5]", "-n", "2"], "sensors.3: the point"),
        (["run", "channel", "--until", "gian"], "Did you mean 'gain'"),
        (["run", "channel", "-o", "/dev/null/x", "-n", "2"], "Cannot write to the folder"),
        (["run", "channel", "--level", "11"], "--set limits.level=11"),
        (["run", "channel", "--set", "limits.memory_gb=0.1"], "--set limits.memory_gb="),
        (["run", *QUICK, "--set", "simulation.dt=1e-9"], "--set limits.steps="),
        (["sweep", "channel", "--re", "1:1e9:1"], "--set limits.sweep_points="),
        (["sweep", "channel", "--re", "500:200:50"], "holds no values"),
        (["sweep", "channel", "--re", "200,-1"], "greater than 0"),
        (["sweep", "channel", "--re", "200", "--group-size", "2"], "groups of 2"),
        (["lqr", "absent.mat", "-n", "2"], "does not exist"),
        (["report", "."], "missing or damaged"),
    ],
)
def test_bad_input_exits_with_2_before_any_result(tmp_path, arguments, cause):
    output = stillwake(*arguments, status=2, cwd=tmp_path, timeout=60)
    assert output.count(cause) == 1
    assert not list(tmp_path.rglob("*.npz"))


@pytest.mark.parametrize(
    ("changes", "advice", "kept"),
    [
        (["control.max_dimension=30"], "missed the tolerance", "spectrum"),
        (["simulation.dt=0.1", "simulation.disturbance=30"], "smaller simulation.dt", "riccati"),
        (["reynolds=1e7"], "Newton's method found steady states up to", "sizes"),
    ],
)
def test_a_failed_computation_exits_with_1_and_keeps_its_stages(tmp_path, changes, advice, kept):
    settings = [part for change in changes for part in ("--set", change)]
    assert advice in stillwake("run", *QUICK, *settings, "-o", tmp_path, "-n", "2", status=1)
    assert kept in summary(tmp_path) and "simulation" not in summary(tmp_path)
    assert (tmp_path / "gain.mat").exists() == (kept == "riccati")


def test_a_step_of_our_own_choosing_is_halved_after_a_blow_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("stillwake.stages.time_scales.stable_time_step", lambda *_: 0.03)
    monkeypatch.setattr("stillwake.stages.time_scales._STEPS_PER_PERIOD", 1)
    timing = {"switch_on": 9, "end": 10, "disturbance": 0.5}
    case = sw.load_case("channel", {"mesh.level": 0}, simulation=timing, reduction={"steps": 2})
    assert sw.run(case, tmp_path, until="simulate", verbose=True).simulation.dt == 0.015
    assert "blew up" in capsys.readouterr().out
    sw.run(case.updated({"simulation.end": 11}), tmp_path, until="simulate", verbose=True)
    assert "goes on from t = 10.0" in capsys.readouterr().out


def test_an_error_on_one_rank_ends_all(tmp_path):
    script = tmp_path / "faulty.py"
    script.write_text(
        "from mpi4py import MPI\n"
        "import stillwake.cli, stillwake.case.meshed_flow\n"
        "if MPI.COMM_WORLD.rank:\n"
        "    stillwake.case.meshed_flow.solve_steady = None\n"
        "stillwake.cli.main()\n"
    )
    output = python(script, "run", *QUICK, ranks=2, status=1, cwd=tmp_path, timeout=90)
    assert "error on rank 1" in output


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_of_another_mpi_is_named(tmp_path, variable):
    assert "wrong MPI" in stillwake("run", "channel", env={variable: "4"}, status=2, cwd=tmp_path)


def test_init_prints_the_built_in_case(tmp_path):
    (tmp_path / "mine.toml").write_text(stillwake("init", "cylinder"))
    assert sw.load_case(tmp_path / "mine.toml") == sw.load_case("cylinder")


def test_the_doctor_finds_a_missing_compiler_and_nothing_else():
    output = stillwake("doctor", env={"CC": "/bin/false"}, status=1)
    assert output.count("FAULT") == 1 and "FAULT compiler" in output and "gcc" in output


def test_a_terminal_gets_bars_and_a_log_does_not(tmp_path):
    arguments = ["run", "channel", "--level", "0", "--until", "spectrum", "-o"]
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
    assert "━" in shown and "steady state" in shown


def test_a_case_without_devices_runs_through_the_spectrum(tmp_path):
    bare = ["run", "channel", "--level", "0", "--set", "actuators=[]", "--set", "sensors=[]"]
    assert "ends at the spectrum" in stillwake(*bare, "-o", tmp_path)
    assert summary(tmp_path)["spectrum"]["open_loop"][0][0] > 0
    assert tomllib.loads((tmp_path / "case.toml").read_text())["sensors"] == []
    assert "needs [[actuators]]" in stillwake(*bare, "-o", tmp_path, "--until", "gain", status=2)


@pytest.mark.parametrize("ranks", [1, 2])
def test_lqr_and_reduce_on_a_users_file(tmp_path, ranks):
    matrices = random_matrices(7, n=90, shift=0.9)
    dense = Dense(matrices)
    saved = {"E": matrices["M"], "J": matrices["G"].T} | {k.lower(): matrices[k] for k in "ABCD"}
    scipy.io.savemat(tmp_path / "mine.mat", saved)
    common = [tmp_path / "mine.mat", "-o", tmp_path / "out", "-n", ranks]
    assert "closed loop is stable" in stillwake("lqr", *common, "--input-weight", "2,3")
    K = scipy.io.loadmat(tmp_path / "out" / "gain.mat")["K"]
    assert relative(K, dense.gain(np.array([2, 3]))) < 1e-6

    stillwake("reduce", *common, "--tol", "1e-6", "--gain", tmp_path / "out" / "gain.mat")
    rom = scipy.io.loadmat(tmp_path / "out" / "rom.mat")
    closed = (dense.A - dense.B @ K @ dense.N, dense.B, dense.C - dense.D @ K @ dense.N, dense.D)
    found, right = (sw.StateSpace(*m).response([0, 1]) for m in ([rom[k] for k in "ABCD"], closed))
    assert np.abs(found - right).max() < 1e-6
    assert {"riccati", "reduction"} <= summary(tmp_path / "out").keys()


def test_lqr_writes_no_gain_for_an_unseen_mode(tmp_path):
    matrices = with_planted_modes([0.2 + 3j])
    matrices["C"][:, -2:] = 0
    scipy.io.savemat(tmp_path / "blind.mat", matrices)
    assert "cannot see" in stillwake("lqr", "blind.mat", "-n", "2", status=1, cwd=tmp_path)
    assert not list(tmp_path.rglob("gain.mat"))
