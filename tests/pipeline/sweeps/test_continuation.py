"""A point's shedding starts from its neighbours' limit cycles."""

import shutil
from unittest.mock import patch

import numpy as np
import pytest
import ufl
from commands import POST, stillwake
from hypothesis import given
from hypothesis import strategies as st
from stopped_runs import assert_same_records, reports

import stillwake as sw
from stillwake.reporting.overviews.sweep_verdict import sweep_headline
from stillwake.simulation.continuation import Continuation, Cycle
from stillwake.sweeps.continuation import stretches
from stillwake.sweeps.parts import Part
from stillwake.sweeps.points import make_points, working_order

FREE = sw.load_case(POST, {"control.feedback": "none"})
NUMBERS = [80, 90, 100]


def landau_cycle(place):
    shape = np.array([1 + place, 2 - place**2, 3.0])
    growth = 1 + np.sin(place) / 2
    return Cycle("", place, growth, 1.0, np.column_stack([np.sqrt(growth) * shape, np.ones(3)]))


@given(st.floats(-5, 5), st.floats(0.01, 2), st.sampled_from([-1, 1]))
def test_a_start_is_exact_for_landaus_amplitude_times_a_parabola(place, step, side):
    right, *known = (landau_cycle(place + side * step * count) for count in range(4))
    start = Continuation(place, known).start(right.growth)
    assert start == pytest.approx(right.section, abs=1e-7)


def test_close_neighbours_are_not_extrapolated_far_nor_any_below_the_onset():
    known = [landau_cycle(place) for place in (1.0, 1.01, 1.02)]
    line = Continuation(0.0, known)
    assert line.start(known[0].growth) == pytest.approx(known[0].section)
    assert line.start(-1.0) == pytest.approx(known[0].section)


def cut(over, groups=1, part=Part(1, 1), until="report"):  # noqa: B008
    points = working_order(make_points(FREE, over))
    found = stretches(points, part.share(points), until, groups)
    return [[point.settings[each.key] for point in each.points] for each in found]


def test_stretches_hold_each_free_flow_once_and_follow_from_the_options_alone():
    numbers = {"reynolds": [60, 70, 80, 90, 100]}
    both = numbers | {"control.feedback": ["none", "state"]}
    assert cut(numbers) == cut(both) == [[60, 70, 80, 90, 100]]
    assert cut(both, groups=2) == [[60, 70], [80, 90, 100]]
    assert [cut(both, part=Part(number, 2)) for number in (1, 2)] == [[[60, 70]], [[90, 100]]]
    assert cut(numbers | {"mesh.refine": [0, 1]}, groups=2) == 2 * cut(numbers)
    assert cut({"control.limit": [1, 2], "flow.speed": [3, 1, 2]}) == [[1, 2, 3]]
    assert not cut(numbers, groups=5) and not cut(numbers, until="gain")
    assert not cut({"control.limit": [1, 2]}) and not cut({"mesh.refine": [0, 1]})
    for key, value in (("continuation", False), ("switch_on", 5), ("snapshots", 4)):
        assert not cut(numbers | {f"simulation.{key}": [value]})


def swept(case, numbers, folder, **options):
    with patch("stillwake.sweeps.overview.report"):
        return sw.sweep(case, numbers, until="simulate", skip="reduce", output=folder, **options)


def results(found):
    assert found.succeeded
    return [sw.load_result(found.folder / point.folder) for point in found.points]


@pytest.fixture(scope="module")
def continued(tmp_path_factory):
    return swept(FREE, NUMBERS, tmp_path_factory.mktemp("continued"))


@pytest.mark.slow
def test_the_cycle_is_that_from_the_base_flow_which_a_key_brings_back(continued, tmp_path):
    lowest, middle, highest = results(continued)
    assert [run.continuation.neighbour for run in (lowest, middle)] == ["re90", "re100"]
    assert lowest.continuation.used and highest.continuation is None
    folder = shutil.copytree(continued.folder, tmp_path / "sweep")
    (plain,) = results(swept(FREE.updated({"simulation.continuation": False}), [80], folder))
    assert plain.continuation is None and lowest.simulation.steps < plain.simulation.steps
    for name, tolerance in (("strouhal", 2e-4), ("mean_drag", 1e-3), ("rms_lift", 1e-2)):
        right = getattr(plain.simulation, name)
        assert getattr(lowest.simulation, name) == pytest.approx(right, rel=tolerance)


@pytest.mark.slow
def test_a_stopped_sweep_ends_the_same_and_sheds_once_for_both_feedbacks(continued, tmp_path):
    case = FREE.updated({"control.capture": "off"})
    options = {"over": {"control.feedback": ["none", "state"]}, "verbose": True}
    with reports(r"shedding: t = 8,", 2):
        swept(case, NUMBERS, tmp_path, **options)
    with reports() as seen:
        found = results(swept(case, NUMBERS, tmp_path, **options))
    assert sum(line.startswith("shedding: t = 0,") for line in seen) == 1
    for free, closed, right in zip(found[:3], found[3:], results(continued), strict=True):
        assert_same_records(free.folder, right.folder, "shedding")
        assert closed.copied_from["shedding"] == free.folder.name
        assert closed.simulation.strouhal == pytest.approx(right.simulation.strouhal, rel=1e-9)


@pytest.mark.slow
def test_two_ranks_continue_as_one_does(continued, tmp_path):
    folder = shutil.copytree(continued.folder, tmp_path / "sweep")
    for name in ("shedding", "continued_checkpoint", "checkpoint", "simulate"):
        (folder / "re80" / "stages" / f"{name}.npz").unlink()
    command = ["sweep", POST, "--re=80,90,100", "--set=control.feedback=none", "--until=shedding"]
    stillwake(*command, "--skip=reduce", "-n", 2, "--group-size", 2, "-o", folder)
    found, right = (np.load(f / "re80/stages/shedding.npz") for f in (folder, continued.folder))
    np.testing.assert_allclose(found["section"], right["section"], atol=1e-8)


@pytest.mark.slow
def test_a_doubted_cycle_is_compared_with_that_from_the_base_flow(continued, tmp_path):
    folder = shutil.copytree(continued.folder, tmp_path / "sweep")
    shutil.rmtree(folder / "re90")
    with patch("stillwake.stages.nonlinear.free_flow._JUMP", 0.0):
        found = swept(FREE, [90, 100], folder)
    run = results(found)[0]
    assert found.points[0].other_state is False and not run.continuation.used
    assert run.timeseries()["energy"][0] < 0.5 * run.simulation.energy_final
    assert "limit cycle" not in " ".join([*run.warnings, sweep_headline(found)])


class Amplifier(sw.Term):
    """It feeds the swaying of the wake, but only once that is strong."""

    def form(self, flow, v):
        r, sway = flow.x - ufl.as_vector([2, 0]), flow.velocity[1]
        strength = ufl.exp(-(r[0] ** 2) - 4 * r[1] ** 2) * sway**2 / (0.02 + sway**2)
        return strength * sway * v[1] * flow.dx


@pytest.mark.slow
def test_shedding_that_lasts_below_the_onset_is_reported(tmp_path):
    case = FREE.updated({"simulation.disturbance": "auto"}, terms=[Amplifier()])
    found = swept(case, [10, 40, 70], tmp_path)
    damped, twofold, shedding = results(found)
    assert [point.growth_rate > 0 for point in found.points] == [False, False, True]
    assert [point.other_state for point in found.points] == [None, True, None]
    assert damped.continuation.neighbour == "re40" and shedding.simulation.strouhal
    assert twofold.simulation.energy_final < 1e-9
    assert "so it has two states" in " ".join(twofold.warnings)
    assert "At re40, a neighbour's limit cycle" in sweep_headline(found)
