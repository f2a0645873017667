"""The methods that we compare with give our answers, and the paper's experiments run."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import stillwake

pytestmark = pytest.mark.slow
SCRIPTS = Path(__file__).parents[2] / "scripts"
RICCATI_PEERS = ["radi", "newton_adi"]


@pytest.fixture
def peer(monkeypatch):
    pytest.importorskip("pymor")
    monkeypatch.syspath_prepend(SCRIPTS)
    return lambda name: import_module(f"peers.{name}")


@pytest.fixture(scope="module")
def coarse_channel(tmp_path_factory):
    case = stillwake.load_case("channel", {"mesh.level": 0, "reynolds": 300})
    return stillwake.Study(case, tmp_path_factory.mktemp("peers")).system


@pytest.fixture(scope="module")
def our_gain(coarse_channel):
    return stillwake.solve_riccati(coarse_channel).K


def paper(*arguments):
    pytest.importorskip("pymor")
    command = [sys.executable, "-P", "-m", "paper_examples", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(SCRIPTS)}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", RICCATI_PEERS)
def test_riccati_peer_finds_our_gain_without_overshoot(peer, name, coarse_channel, our_gain):
    solution = peer(name).solve(coarse_channel, 1e-8)
    assert 1e-10 < solution.residual <= 1e-8
    assert np.linalg.norm(solution.K - our_gain) < 1e-5 * np.linalg.norm(our_gain)
    assert "gave up" not in solution.detail


@pytest.mark.parametrize("name", RICCATI_PEERS)
def test_riccati_peer_gives_up_at_its_time_limit(peer, name, coarse_channel):
    solution = peer(name).solve(coarse_channel, 1e-8, time_limit=0.0)
    assert solution.residual > 1e-8
    assert "gave up" in solution.detail


def test_balanced_truncation_of_the_closed_loop_is_within_its_bound(peer, coarse_channel, our_gain):
    closed_loop, frequencies = coarse_channel.closed_loop(our_gain), [0.01, 1, 4, 10, 30]
    model = peer("balanced").truncate(closed_loop, 1e-4).model
    error = stillwake.frequency_response(closed_loop, frequencies) - model.response(frequencies)
    assert np.abs(error).max() < 1e-4
    assert model.poles.real.max() < 0


def test_splitting_sheds_near_the_benchmark_on_the_coarsest_mesh(peer):
    shedding = peer("splitting").simulate(0, 0.01, 2.0)
    assert shedding.steps == 200
    assert shedding.max_drag == pytest.approx(3.23, rel=0.15)
    assert shedding.strouhal == pytest.approx(0.3, rel=0.1)


@pytest.mark.validation
def test_splitting_lands_in_the_published_ranges(peer):
    splitting = peer("splitting")
    assert splitting.simulate(splitting.LEVEL, splitting.DT, splitting.END).in_published_ranges


@pytest.mark.parametrize(
    "part",
    [
        "example3",
        pytest.param("example1", marks=pytest.mark.validation),
        pytest.param("example2", marks=pytest.mark.validation),
        pytest.param("steps", marks=pytest.mark.validation),
    ],
)
def test_quick_paper_part_writes_its_table_and_figure(part, tmp_path):
    done = paper("--quick", "--only", part, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    text = (tmp_path / f"{part}.md").read_text(encoding="utf-8")
    assert text in done.stdout
    assert "stands in for the paper's flow" in text
    if part == "example3":
        assert text.count("| stable, ") == 3
    else:
        assert 0 < (tmp_path / f"{part}.png").stat().st_size < 200_000
