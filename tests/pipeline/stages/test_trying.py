"""Objectives, a gain from another run, and snapshots."""

import shutil
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import scipy.io
from commands import DUCT, in_process, stillwake
from dense_reference import relative
from small_flows import node_points

import stillwake as sw
from stillwake.stages.linearize import LINEARIZE

PROBE = {"type": "velocity-x", "at": (1.5, 0.3)}
SIMULATE = {"until": "simulate", "skip": "reduce"}


def gain_of(folder):
    return scipy.io.loadmat(folder / "gain.mat")["K"]


@pytest.mark.slow
def test_objectives_give_the_gain_of_sensors_in_their_places(tmp_path):
    weights = {"control.output_weight": [1, 3]}
    outputs = [PROBE, {"type": "wall-shear", "boundary": "Walls", "at": (1.4, 1)}]
    sw.run(sw.load_case(DUCT, weights, sensors=outputs), tmp_path / "a", until="gain")
    case = sw.load_case(DUCT, weights, objectives=outputs)
    sw.run(case, tmp_path / "b", until="gain")
    assert relative(gain_of(tmp_path / "b"), gain_of(tmp_path / "a")) < 1e-9
    written = [scipy.io.loadmat(tmp_path / n)["C"] for n in ("a/system.mat", "b/objectives.mat")]
    assert relative(*written) < 1e-12
    assert sw.load_case(tmp_path / "b" / "case.toml").objectives == case.objectives
    blind = sw.run(case.updated(sensors=[]), tmp_path / "c", skip="reduce")
    assert blind.simulation.max_input > 0 and blind.sizes.outputs == 0
    assert relative(gain_of(tmp_path / "c"), gain_of(tmp_path / "a")) < 1e-9


@pytest.mark.parametrize(
    ("table", "words"), [("objectives", "The objectives"), ("sensors", "The sensors")]
)
def test_a_blind_table_is_named(channel, tmp_path, table, words):
    on_axis = [{"type": "velocity-x", "at": (2, 0.5)}]
    tables = {"objectives": channel.case.sensors[:1], table: on_axis}
    with pytest.raises(sw.ComputationError, match=f"{words} .C. cannot see"):
        sw.run(
            channel.case.updated({"control.feedback": "output"}, **tables),
            tmp_path,
            until="controller",
        )


@pytest.mark.slow
def test_a_gain_is_carried_to_another_mesh_and_reynolds_number(channel, tmp_path):
    channel.run("gain")
    borrow = {"control.gain_file": channel.folder}
    same = sw.run(channel.case.updated(borrow), tmp_path / "same", until="gain")
    assert relative(gain_of(tmp_path / "same"), gain_of(channel.folder)) < 1e-9
    assert same.riccati is None and same.closed_loop[0].real < 0
    finer = channel.case.updated({"mesh.level": 1}, reynolds=380)
    own = sw.run(finer, tmp_path / "own", until="gain")
    carried = sw.run(finer.updated(borrow), tmp_path / "own", until="gain")
    assert carried.closed_loop[0].real < 0 < own.spectrum.open_loop[0].real
    assert own.riccati and not carried.riccati
    # On a smooth vortex in the wake, the carried gain asks for what it did at home.
    demands = []
    for study in (channel, sw.Study(finer.updated(borrow), tmp_path / "own")):
        linear = study._product(LINEARIZE)
        x, y = (node_points(linear) - [1.5, 0.5]).T
        vortex = np.column_stack([-y, x]) * np.exp(-(x**2 + y**2) / 0.04)[:, None]
        demands.append(study.gain @ (linear.domain.P.T @ vortex.ravel()))
    np.testing.assert_allclose(demands[1], demands[0], rtol=0.05)


@pytest.fixture(scope="module")
def lagging(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lagging")
    return folder, sw.run(sw.load_case(DUCT, {"actuators.1.lag": 0.05}), folder, **SIMULATE)


@pytest.mark.slow
def test_a_borrowed_gain_with_lags_repeats_its_run_on_two_ranks(lagging, tmp_path, many):
    source, right = lagging
    keys = [
        "actuators.1.lag=0.05",
        f"control.gain_file='{source / 'gain.mat'}'",
        "simulation.snapshots=90",
    ]
    options = [*(f"--set={key}" for key in keys), "--until=simulate", "--skip=reduce"]
    stillwake("run", DUCT, *options, "-n", many, "-o", tmp_path)
    assert relative(sw.load_result(tmp_path).timeseries()["u1"], right.timeseries()["u1"]) < 1e-7
    first = meshio.read(next(iter(series(tmp_path).values()))).point_data
    sw.run(sw.load_case(tmp_path / "case.toml"), tmp_path / "one", **SIMULATE)
    for name, values in meshio.read(
        next(iter(series(tmp_path / "one").values()))
    ).point_data.items():
        assert relative(first[name], values) < 1e-6


@pytest.mark.slow
def test_gains_that_do_not_fit_are_refused(lagging, channel, tmp_path):
    channel.run("gain")
    (tmp_path / "junk.vtu").write_text("<VTKFile>")
    scipy.io.savemat(tmp_path / "short.mat", {"K": np.ones((1, 5))})
    one_slot = {"actuators": channel.case.actuators[:1]}
    sw.run(channel.case.updated(one_slot), tmp_path / "other", until="gain")
    for source, words in (
        (lagging[0], "lags of 1 actuators, and 0"),
        (channel.folder, "2 inputs"),
        (tmp_path / "other", "another geometry"),
        (tmp_path / "junk.vtu", "damaged"),
        (tmp_path / "short.mat", "the system needs"),
        (tmp_path / "absent", "does not exist"),
        (tmp_path, "holds no gain.mat"),
    ):
        setting = f"--set=control.gain_file='{source}'"
        assert words in in_process("run", DUCT, setting, "-o", tmp_path / "out", status=2)
    before, setting = gain_of(lagging[0]), f"--set=control.gain_file='{lagging[0]}'"
    assert "own folder" in in_process("run", DUCT, setting, "-o", lagging[0], status=2)
    assert np.array_equal(gain_of(lagging[0]), before)


def test_an_edited_gain_counts_and_not_the_field_beside_it(lagging, tmp_path):
    shutil.copytree(lagging[0], tmp_path / "source")
    scipy.io.savemat(tmp_path / "source" / "gain.mat", {"K": 2 * gain_of(lagging[0])})
    changes = {"actuators.1.lag": 0.05, "control.gain_file": tmp_path / "source"}
    sw.run(sw.load_case(DUCT, changes), tmp_path / "out", until="gain")
    assert np.array_equal(gain_of(tmp_path / "out"), 2 * gain_of(lagging[0]))


def series(folder):
    sets = ElementTree.parse(folder / "fields" / "snapshots.pvd").iter("DataSet")
    return {float(each.get("timestep")): folder / "fields" / each.get("file") for each in sets}


def test_snapshots_are_even_in_time_resume_exactly_and_go_with_their_setting(tmp_path):
    case = sw.load_case(DUCT, {"simulation.snapshots": 100, "simulation.end": 0.4})
    sw.run(case, tmp_path / "whole", **SIMULATE)
    whole = series(tmp_path / "whole")
    assert len(whole) > 3 and min(whole) == 0 and np.ptp(np.diff(list(whole))) < 1e-9
    flow = sw.Study(case.updated({"control.feedback": "none"}), tmp_path / "free").simulation()
    t, gather = list(whole)[1], flow.linear.domain.space.nodes.gather
    assert t < case.simulation.switch_on
    while flow.t < t:
        before = flow.deviation
        flow.step()
    right = flow.deviation + (t - flow.t) / flow.dt * (flow.deviation - before)
    found = meshio.read(whole[t]).point_data["deviation"][:, :2]
    assert relative(found, gather(right.reshape(-1, 2))) < 1e-9

    folder = tmp_path / "parts"
    for end in (0.2, 0.4):
        sw.run(case.updated({"simulation.end": end}), folder, **SIMULATE)
    assert [p.read_bytes() for p in series(folder).values()] == [
        p.read_bytes() for p in whole.values()
    ]
    series(folder)[t].unlink()
    sw.run(case, folder, **SIMULATE)
    assert series(folder)[t].read_bytes() == whole[t].read_bytes()
    sw.run(case.updated({"simulation.snapshots": 0}), folder, until="steady")
    assert list((folder / "fields").glob("snap*")) == []
