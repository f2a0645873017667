"""What the terminal and the report say of given figures."""

import json

import pytest

from stillwake.reporting.key_figures import key_figures
from stillwake.reporting.overviews.sweep_verdict import sweep_headline
from stillwake.reporting.verdict import headline
from stillwake.store.results import Result, SweepResult

HEADING = {"version": "0", "name": "half", "ranks": 1}
STABLE = HEADING | {"reynolds": 60, "spectrum": {"open_loop": [[-0.1, 0.0]]}}


def test_the_gain_s_error_stands_beside_the_residual_if_it_is_known():
    riccati = {"method": "rational", "residual": 2e-9, "dimension": 9, "rank": 4}
    riccati |= {"gain_norm": 1.5, "seconds": 1}

    def row(**more):
        return dict(key_figures(Result(folder="", riccati=riccati | more, **HEADING)))["LQR gain"]

    assert "residual 2.0e-09, error of K about 3e-06 (" in row(gain_error=3.2e-6)
    assert "residual 2.0e-09 (" in row()


def test_a_run_and_a_sweep_on_half_a_domain_say_what_they_left_out(tmp_path):
    caveat = "antisymmetric about Axis"
    half = STABLE | {"symmetry_planes": ["Axis"]}
    assert caveat in headline(Result(folder=tmp_path, **half))
    assert "symmetric" not in headline(Result(folder=tmp_path, **STABLE))
    (tmp_path / "re60").mkdir()
    (tmp_path / "re60" / "summary.json").write_text(json.dumps(half | {"format": 1}))
    points = [{"settings": {}, "folder": name} for name in ("lost", "re60")]
    assert caveat in sweep_headline(SweepResult(folder=tmp_path, points=points, **HEADING))


def shedding(verdict="not stabilised", **figures):
    """A summary in which the mean drag goes from 1.25 to 1.4."""
    run = dict.fromkeys(["energy_at_switch_on", "energy_peak", "energy_final", "max_input"], 1)
    run |= {"verdict": verdict, "stabilised": verdict == "stabilised", "switch_on": 5, "end": 9}
    run |= {"dt": 1, "steps": 9, "seconds": 1, "mean_drag": 1.25, "mean_drag_controlled": 1.4}
    return HEADING | {"format": 1, "simulation": run | {"mean_drag_scatter": 0.01} | figures}


@pytest.mark.parametrize("verdict", ["not stabilised", "decaying", "held at a noise floor"])
def test_the_first_sentence_tells_a_rise_of_the_drag(verdict):
    first = headline(Result(folder="", **shedding(verdict))).split(": ")[0]
    assert first.endswith(", and its mean drag ROSE by 12.0%") and ". " not in first


@pytest.mark.parametrize(
    "figures",
    [
        {"mean_drag_scatter": 0.16},
        {"mean_drag_scatter": None},
        {"mean_drag_controlled": 1.1},
        {"verdict": "stabilised"},
    ],
)
def test_no_rise_is_told_within_the_scatter_or_of_a_stabilised_flow(figures):
    assert "drag" not in headline(Result(folder="", **shedding(**figures)))


def test_the_verdict_tells_the_peak_load_where_both_are_known():
    both = shedding("stabilised", peak_load=1.2, free_peak_load=0.5)
    assert "peaks at 2.40 times that of the free flow" in headline(Result(folder="", **both))
    assert "peak" not in headline(Result(folder="", **shedding("stabilised", peak_load=1.2)))


def test_a_sweep_s_first_sentence_tells_the_largest_rise(tmp_path):
    for name, drag in (("a", 1.3), ("b", 1.5), ("c", 1.255)):
        (tmp_path / name).mkdir()
        summary = shedding(mean_drag_controlled=drag)
        (tmp_path / name / "summary.json").write_text(json.dumps(summary))
    points = [{"settings": {}, "folder": name, "stabilised": False} for name in "abc"]
    assert sweep_headline(SweepResult(folder=tmp_path, points=points, **HEADING)).startswith(
        "All points finished, but at 2 the flow was NOT stabilised and its mean drag ROSE, by up "
        "to 20.0%. "
    )
