"""What the terminal and the report say of given figures."""

import json

from stillwake.reporting.key_figures import key_figures
from stillwake.reporting.verdict import headline, sweep_headline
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
