"""What a sweep's diagrams draw of given figures."""

import itertools

import numpy as np
import pytest

from stillwake.reporting.charts.bifurcation import bifurcation_diagram
from stillwake.reporting.charts.maps import design_gains, maps
from stillwake.reporting.charts.neutral import neutral_curves
from stillwake.reporting.charts.sweep_lines import SweepLines
from stillwake.reporting.charts.sweeps import trade_off
from stillwake.reporting.page import write_report
from stillwake.reporting.pictures import canvas
from stillwake.store.results import SweepPoint, SweepResult

WEIGHT = "control.input_weight"


def swept(figures, folder="", more=(), **axes):
    """`figures` takes a point's settings."""
    points = [
        SweepPoint(settings=dict(zip(axes, values, strict=True)), folder="x", **figures(*values))
        for values in itertools.product(*axes.values())
    ]
    return SweepResult(folder=folder, version="0", name="x", ranks=1, points=points, **dict(more))


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each chart, which is not rendered."""
    charts = []
    monkeypatch.setattr(canvas, "finished", charts.append)
    return charts


def curves(axes):
    return [line.get_xydata().tolist() for line in axes.lines]


def cells(axes):
    return axes.collections[0].get_array().filled(np.nan)


def test_the_bifurcation_diagram_has_each_branch_and_rings_a_lost_flow(drawn):
    def figures(re):
        drags = {"drag": 1, "mean_drag": re / 50, "mean_drag_controlled": 1 if re < 150 else 5}
        return drags | {"stabilised": re < 150, "input_energy": 0.1}

    pictures = bifurcation_diagram(swept(figures, reynolds=[200, 100]))
    assert [picture.title for picture in pictures] == ["Mean drag", "Input energy"]
    base, free, controlled, rings = curves(drawn[0])
    assert (base, free) == ([[100, 1], [200, 1]], [[100, 2], [200, 4]])
    assert (controlled, rings) == ([[100, 1], [200, 5]], [[200, 5]])


def test_the_trade_off_runs_along_the_weight_with_a_curve_for_each_re(drawn):
    def figures(re, weight):
        return {"output_cost": re * weight, "input_cost": 1 / weight}

    assert trade_off(swept(figures, reynolds=[1, 2], **{WEIGHT: [10, 0.1]}))
    assert curves(drawn[0]) == [[[10, 0.1], [0.1, 10]], [[10, 0.2], [0.1, 20]]]
    assert [text.get_text() for text in drawn[0].texts] == ["0.1", "10"]
    assert not trade_off(swept(figures, reynolds=[1, 2], **{WEIGHT: [1]}))
    for key in ("control.sensor_weight", "terms.1.weight"):
        assert not trade_off(swept(figures, reynolds=[1, 2], **{key: [1, 2]}))


def test_a_map_has_a_row_for_each_combination_and_skips_what_one_key_decides(drawn):
    def figures(re, weight, method):
        return {"growth_rate": re, "margin": re + weight + 100 * (method == "$b^")}

    result = swept(figures, reynolds=[20, 10], **{WEIGHT: [2, 1]}, method=["z", "$b^"])
    assert [picture.title for picture in maps(result)] == ["Map: closed-loop margin"]
    assert cells(drawn[0]).tolist() == [[11, 21], [12, 22], [111, 121], [112, 122]]
    rows = [label.get_text() for label in drawn[0].get_yticklabels()]
    assert rows == ["1, z", "2, z", "1, $b^", "2, $b^"]


def test_a_reynolds_number_that_follows_from_the_swept_key_splits_no_line():
    points = [SweepPoint(settings={"reynolds": 1 / nu, "nu": nu}, folder="x") for nu in (0.1, 0.2)]
    lines = SweepLines(points)
    assert lines.along.key == "nu" and len(lines.lines) == 1


def test_each_gain_has_its_row_of_margins_even_if_its_design_failed(drawn):
    ranges = {"robust_ranges": {10: (10, 10), 30: None}}
    result = swept(lambda re: {"robust_margins": {10: 15 - re}}, more=ranges, reynolds=[10, 20, 30])
    assert design_gains(result)
    np.testing.assert_equal(cells(drawn[0]), [[5, -5, -15], [np.nan] * 3])
    assert design_gains(swept(lambda re: {}, more=ranges, reynolds=[10, 30]))


def test_the_neutral_curve_has_a_branch_for_each_unstable_side(drawn):
    onsets = [
        {"settings": {"reynolds": re}, "value": value + re, "unstable": side}
        for re in (20, 10)
        for value, side in ((1, "below"), (5, "above"))
    ]
    assert neutral_curves(swept(lambda re: {}, more={"onsets": onsets}, reynolds=[10]))
    assert curves(drawn[0]) == [[[10, 11], [20, 21]], [[10, 15], [20, 25]]]
    assert not neutral_curves(swept(lambda re: {}, more={"onsets": onsets[:2]}, reynolds=[10]))


def test_the_folder_gets_an_image_of_each_section_that_has_charts(tmp_path):
    result = swept(lambda re: {"strouhal": 0.2}, tmp_path, reynolds=[100])
    (tmp_path / "summary.json").write_text(result.model_dump_json(exclude_none=True))
    assert "Bifurcation diagram" in write_report(tmp_path).read_text(encoding="utf-8")
    assert {path.name for path in tmp_path.glob("*.png")} == {"bifurcation.png", "sweep.png"}
