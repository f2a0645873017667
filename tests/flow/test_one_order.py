"""What a user is handed: rows in the order of the files, and nothing that a twin shares."""

import numpy as np
import pytest
import scipy.io
from commands import ROOT, python
from dense_reference import relative
from small_flows import duct, linearized
from twins_on_ranks import DEVICES, at_rest

import stillwake as sw
from stillwake.core.sparse import own_rows


def test_one_process_holds_every_array_in_the_order_of_the_files(channel):
    channel.run("linearize")
    system, K, folder = channel.system, channel.gain, channel.folder
    stored = scipy.io.loadmat(folder / "system.mat", spmatrix=False)
    for name in "MAG":
        assert abs(own_rows(getattr(system, name)) - stored[name]).max() < 1e-12
    assert relative(system.B, stored["B"]) < 1e-10 and relative(system.C, stored["C"]) < 1e-10
    assert np.array_equal(K, scipy.io.loadmat(folder / "gain.mat")["K"])
    loaded = sw.load_system(folder / "system.mat")
    assert sw.rightmost(loaded.closed_loop(K)).stable
    value, mode = channel.spectrum.eigenvalues[0], channel.spectrum.modes[:, :1]
    assert relative(loaded.mass.solve(loaded.apply(mode).real), (value * mode).real) < 1e-6


def test_the_gain_times_the_state_stills_the_flow(channel):
    flow, K = channel.simulation(disturbance=1e-3), channel.gain
    start = flow.energy
    while flow.t < 8:
        flow.step(-K @ flow.v)
    assert flow.energy < 0.1 * start
    snapshot = flow.state()
    assert np.array_equal(snapshot["fields"][:, 1], flow.deviation)
    assert np.array_equal(snapshot["pressure"], flow.pressure)
    assert np.array_equal(flow.v, flow.own_state)
    flow.close()


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return linearized(duct(tmp_path_factory.mktemp("duct"), **DEVICES))


def stirred(linear, dt=0.02):
    flow = at_rest(linear, dt)
    for _ in range(5):
        flow.step([0.2, 1.0])
    return flow


def test_nothing_that_a_flow_hands_out_or_takes_in_is_shared(linear):
    flow, alone = stirred(linear), stirred(linear)
    twin, snapshot = flow.twin(), flow.state()
    for field in (twin.deviation, twin.momentum):
        with pytest.raises(ValueError, match="read-only"):
            field[:] = 0
    flow.restore(**snapshot)
    twin = flow.twin()
    for array in (twin.u, twin.y, twin.steady_y, twin.pressure, twin.v, *snapshot.values()):
        array += 1
    for name in ("u", "y", "steady_y", "pressure", "deviation", "v"):
        assert getattr(flow, name) == pytest.approx(getattr(alone, name), abs=1e-12)
    assert flow.step([0, 1]) == pytest.approx(alone.step([0, 1]), rel=1e-10)
    w = np.zeros_like(flow.deviation)
    flow.start_from(w)
    w += 1
    assert not flow.deviation.any()
    with pytest.raises(sw.InputError, match="values of a whole field"):
        flow.start_from(flow.v)


@pytest.mark.parametrize(
    ("changes", "dt", "words"),
    [
        ({}, 0.04, "dt = 0.02, and this flow has dt = 0.04"),
        ({"reynolds": 11}, 0.02, "another base flow"),
        ({"boundaries.Left.speed": 1.01}, 0.02, "another base flow"),
        ({"mesh.refine": 1}, 0.02, "another mesh"),
        ({"actuators.2.at": (1.1, 0.5)}, 0.02, "other actuators"),
        ({"sensors.1.at": (2, 0.6)}, 0.02, "other actuators"),
        ({"sensors": DEVICES["sensors"][:2]}, 0.02, "other actuators"),
    ],
)
def test_a_snapshot_of_another_flow_is_refused(tmp_path, linear, changes, dt, words):
    snapshot = stirred(linear).state()
    other = at_rest(linearized(duct(tmp_path, **DEVICES).updated(changes)), dt)
    with pytest.raises(sw.InputError, match=words):
        other.restore(snapshot["fields"], snapshot["readings"])
    assert other.t == 0 and not other.deviation.any()


def test_a_snapshot_goes_into_a_new_flow_of_its_case_even_without_its_marks(tmp_path, linear):
    flow, other = stirred(linear), at_rest(linearized(duct(tmp_path, **DEVICES)))
    snapshot, right = flow.state(), flow.step([1, 0])
    for readings in (snapshot["readings"], snapshot["readings"][:-4]):
        other.restore(snapshot["fields"], readings)
        assert other.step([1, 0]) == pytest.approx(right, rel=1e-9)


def test_two_ranks_agree_with_one_and_refuse_partial_sums(tmp_path, linear):
    flow = stirred(linear)
    np.savez(tmp_path / "snapshot.npz", **flow.state())
    python(ROOT / "tests" / "support" / "flows_on_ranks.py", tmp_path, ranks=2)
    found = np.load(tmp_path / "found.npz")
    K = sw.solve_riccati(linear.regulated).K
    assert relative(found["K"], K) < 1e-6
    assert relative(found["y"], flow.step(-K @ flow.v)) < 1e-6
    assert found["drag"] == pytest.approx(1.2)
