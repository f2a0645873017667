"""Observed orders and error estimates, of known series and of sweeps over the mesh."""

import csv

import numpy as np
import pytest
from commands import stillwake
from hypothesis import given
from hypothesis import strategies as st
from small_flows import disc

import stillwake as sw
from stillwake.mesh.extrapolation import extrapolated

RATIOS = st.floats(1.2, 3)


@given(st.floats(0.6, 8), RATIOS, RATIOS, st.sampled_from([-3.0, 0.1]), st.floats(1e-6, 1e6))
def test_a_power_law_gives_its_order_and_an_error_that_covers_it(order, first, second, c, unit):
    sizes = np.array([7 * first * second, first * second, second, 1.0])
    values = 2 + c * sizes**order
    values[0] = -100
    found = extrapolated(unit * sizes, values)
    assert found.trend == "converging" and found.order == pytest.approx(order, rel=1e-6)
    assert found.error > abs(c)
    if order <= 4:
        assert found.limit == pytest.approx(2, abs=1e-6)
        assert found.error == pytest.approx(1.25 * abs(c), rel=1e-6)


@pytest.mark.parametrize(
    ("values", "trend", "order", "error"),
    [
        ([1.0, 1.3, 1.2], "oscillating", None, 0.3),
        ([1.0, 1.1, 1.3], "diverging", -1, None),
        ([1.0, 2.0, 3.0], "diverging", 0, None),
        ([6.4, 6.4, 6.4], "unchanged", None, 0),
        ([1.3, 1.2], "two meshes", None, 0.1),
    ],
)
def test_no_limit_is_claimed_without_a_steady_trend(values, trend, order, error):
    found = extrapolated([4, 2, 1][-len(values) :], values)
    assert found == pytest.approx((trend, order, None, error), abs=1e-6)


def test_the_levels_of_dfg_bracket_the_benchmark_on_two_ranks(tmp_path):
    flags = "--re", 20, "--over", "mesh.level=2,0,1", "--until", "steady"
    printed = stillwake("sweep", "dfg", *flags, "-o", tmp_path, "-n", 2)
    (row,) = csv.DictReader((tmp_path / "convergence.csv").read_text().splitlines())
    assert (row["quantity"], row["reynolds"], row["trend"]) == ("drag", "20.0", "converging")
    assert abs(float(row["finest"]) - 5.57953523384) < float(row["error"]) < 2e-3
    for text in (printed, (tmp_path / "report.html").read_text()):
        assert "estimated error" in text and f"{float(row['limit']):.7g}" in text
    levels = {"mesh.level": [0, 1, 2]}
    (alone,) = sw.sweep("dfg", [20], over=levels, until="steady", output=tmp_path / "1").convergence
    assert alone.order == pytest.approx(float(row["order"]), rel=1e-4)


@pytest.mark.slow
def test_each_other_setting_has_its_own_series_with_the_closed_loop(tmp_path):
    push = {"type": "body-force", "at": (1, 0.5), "radius": 0.4}
    case = disc(tmp_path, actuators=[push], sensors=[{"type": "velocity-y", "at": (2, 0)}])
    over = {"mesh.refine": [0, 1]}
    found = sw.sweep(case, [10, 20], over=over, until="gain", output=tmp_path / "sweep")
    listed = [(entry.settings["reynolds"], entry.quantity) for entry in found.convergence]
    quantities = "drag", "growth_rate", "frequency", "margin"
    assert listed == [(reynolds, name) for reynolds in (10, 20) for name in quantities]
    coarse, fine = (point.margin for point in found.points if point.settings["reynolds"] == 20)
    assert found.convergence[-1].error == pytest.approx(abs(fine - coarse))
    assert not sw.sweep(case, [10], until="steady", output=tmp_path / "sweep").convergence
    assert not (tmp_path / "sweep" / "convergence.csv").exists()
