import json
import resource
import shutil
import signal
import time

import numpy as np
import pytest
from commands import (
    BIN,
    DUCT,
    IS_OPEN_MPI,
    QUICK,
    kill,
    new_process,
    started,
    stillwake,
    summary,
    wait_for,
)
from dense_reference import relative

import stillwake as sw

LONG = [
    *QUICK,
    "--set",
    "simulation.end=4",
    "--set",
    "simulation.checkpoint_seconds=0.2",
    "--skip=report",
]
CHANGES = {"simulation.switch_on": 1, "simulation.end": 3, "reduction.steps": 10}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return sw.run(sw.load_case(DUCT, CHANGES), tmp_path_factory.mktemp("done"), until="simulate")


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run")


def redone_stages(folder, changes):
    def stamps():
        return {path.stem: path.stat().st_mtime_ns for path in (folder / "stages").glob("*.npz")}

    before = stamps()
    sw.run(sw.load_case(DUCT, CHANGES | changes), folder, until="simulate", verbose=True)
    return {name for name, stamp in stamps().items() if stamp != before.get(name)} - {"checkpoint"}


@pytest.mark.parametrize(
    ("changes", "stages"),
    [
        ({"sensors.1.label": "near"}, ""),
        ({"control.limit": 0.4}, "simulate"),
        ({"reduction.steps": 5}, "reduce"),
        ({"control.input_weight": 2}, "gain simulate"),
        ({"sensors.1.at": (1.6, 0.4)}, "linearize gain reduce simulate"),
        ({"reynolds": 30}, "steady linearize spectrum gain reduce simulate"),
    ],
)
def test_a_change_redoes_just_what_depends_on_it(folder, changes, stages):
    assert redone_stages(folder, changes) == set(stages.split())


def test_stale_results_go_even_if_their_stage_is_not_reached(folder):
    result = sw.run(sw.load_case(DUCT, CHANGES, reynolds=30), folder, until="steady")
    assert result.riccati is None and result.simulation is None
    assert not list(folder.glob("*.mat")) and not (folder / "timeseries.csv").exists()


def test_a_later_end_goes_on_and_an_earlier_one_starts_again(folder, finished, capsys):
    redone_stages(folder, {"simulation.end": 4})
    assert "goes on from t = 3" in capsys.readouterr().out
    redone_stages(folder, {})
    assert "goes on" not in capsys.readouterr().out
    assert np.array_equal(sw.load_result(folder).timeseries()["u1"], finished.timeseries()["u1"])


@pytest.mark.parametrize(
    ("file", "stage"),
    [("stages/steady.npz", "steady"), ("system.mat", "linearize"), ("timeseries.csv", "simulate")],
)
@pytest.mark.parametrize("cut", [False, True])
def test_a_damaged_file_costs_only_its_own_stage(folder, capsys, file, stage, cut):
    content = bytearray((folder / file).read_bytes())
    content[len(content) // 2] ^= 0xFF
    (folder / file).write_bytes(content[: len(content) // 3] if cut else content)
    assert redone_stages(folder, {}) == {stage}
    assert "damaged" in capsys.readouterr().out


def test_other_results_are_replaced_only_when_asked(folder, tmp_path):
    other = sw.load_case("dfg", {"mesh.level": 0})
    with pytest.raises(sw.InputError, match="different case.*--overwrite"):
        sw.run(other, folder, until="steady")
    with pytest.raises(sw.InputError, match="outside the fluid"):
        sw.run(other.updated({"sensors.1.at": (9, 9)}), folder, overwrite=True)
    assert "riccati" in summary(folder) and (folder / "gain.mat").exists()
    assert sw.run(other, folder, until="steady", overwrite=True).name == "dfg"

    (tmp_path / "case.toml").write_text("# the user's own")
    with pytest.raises(sw.InputError, match="would replace its case.toml"):
        sw.run(other, tmp_path)


def test_a_folder_from_a_newer_release_is_left_alone(folder):
    (folder / "stages" / "run.json").write_text(json.dumps({"format": 2, "subject": ""}))
    with pytest.raises(sw.InputError, match="newer Stillwake"):
        sw.run(DUCT, folder, overwrite=True)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_a_full_disk_loses_no_finished_stage(folder, ranks):
    def fill_up():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    # At level 2, system.mat is the first file that passes the limit.
    arguments = ["run", "channel", "--until", "linearize", "-o", folder, "-n", ranks, "--overwrite"]
    # Open MPI's shared memory is a file too.
    env = {"OMPI_MCA_btl_sm_segment_size": "4000000"}
    assert "Could not write" in stillwake(*arguments, status=1, preexec_fn=fill_up, env=env)
    assert "steady" in summary(folder) and not list(folder.rglob("*system.mat"))
    assert "steady      kept" in stillwake(*arguments)


@pytest.mark.slow
def test_a_killed_compilation_does_not_block_the_next_run(tmp_path):
    arguments = ["run", "channel", "--level", "0", "--until", "steady", "-o", tmp_path / "run"]
    env, cache = {"XDG_CACHE_HOME": str(tmp_path)}, tmp_path / "stillwake" / "forms"
    with started([BIN / "stillwake", *arguments], env=env) as process:
        wait_for(cache, process)
        while not list(cache.glob("*.c")):
            time.sleep(0.01)
    assert len(list(cache.glob("*.c"))) > len(list(cache.glob("*.cached")))
    assert "base flow" in stillwake(*arguments, env=env)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder, start = tmp_path_factory.mktemp("unbroken"), time.monotonic()
    new_process("run", *LONG, "-o", folder)
    return sw.load_result(folder), time.monotonic() - start


def assert_same_run(folder, right):
    found = sw.load_result(folder)
    assert found.riccati.gain_norm == pytest.approx(right.riccati.gain_norm, rel=1e-7)
    assert found.simulation.energy_final == pytest.approx(right.simulation.energy_final, rel=1e-5)
    found, right = found.timeseries(), right.timeseries()
    assert np.array_equal(found["t"], right["t"])
    assert max(relative(found[name], right[name]) for name in right) < 1e-5
    assert not list(folder.rglob(".partial*"))


@pytest.mark.slow
def test_signals_checkpoint_and_a_second_run_is_kept_out(unbroken, tmp_path):
    command = [BIN / "stillwake", "run", *LONG, "-o", tmp_path]
    checkpoint = tmp_path / "stages" / "checkpoint.npz"
    for number, ranks in ((signal.SIGUSR1, 2), (signal.SIGINT, 1), (signal.SIGTERM, 2)):
        stamp = checkpoint.exists() and checkpoint.stat().st_mtime_ns
        with started([*command, "-n", ranks]) as process:
            wait_for(checkpoint, process)
            while checkpoint.stat().st_mtime_ns == stamp and process.poll() is None:
                time.sleep(0.02)
            if ranks == 1:
                process.send_signal(signal.SIGSTOP)
                assert "Another run is using" in stillwake(*command[1:], status=2)
                process.send_signal(signal.SIGCONT)
            process.send_signal(number)
            passed_on = signal.SIGUSR1 if IS_OPEN_MPI and ranks > 1 else number
            assert f"Stopped by {passed_on.name}" in process.communicate(timeout=60)[1]
        assert process.returncode == 75
    assert "goes on from" in stillwake(*command[1:])
    assert_same_run(tmp_path, unbroken[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.validation) for seed in range(1, 5))]
)
def test_a_run_killed_four_times_ends_like_an_unbroken_one(unbroken, tmp_path, seed):
    right, seconds = unbroken
    rng, kills = np.random.default_rng(seed), 0
    for attempt in range(100):
        folder = tmp_path / str(attempt)
        command = [BIN / "stillwake", "run", *LONG, "-o", folder]
        while kills < 4:
            with started([*command, "-n", rng.integers(1, 3)]) as process:
                time.sleep(seconds * rng.uniform(0.1, 0.45))
                if process.poll() is not None:
                    assert process.returncode == 0, process.communicate()
                    break
                kill(process)
                kills += 1
        stillwake(*command[1:])
        assert_same_run(folder, right)
        if kills == 4:
            break
    assert kills == 4
