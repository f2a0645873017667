from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
from dense_reference import Dense, random_matrices, relative
from hypothesis import given
from hypothesis import strategies as st
from stretched_grids import stretched_case

import stillwake as sw
from stillwake.control.controller import hold, read_controller
from stillwake.control.loop import close_loop
from stillwake.control.plant import Plant
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.control.synthesis.margins import survives_sampling
from stillwake.control.synthesis.stability import check_controller, check_sampled

FREQUENCIES = np.geomspace(1e-2, 1e2, 9)


@pytest.fixture(scope="module")
def plant():
    matrices = random_matrices(5, n=40, shift=0.8)
    system = sw.load_system(matrices)
    return Dense(matrices), system, sw.solve_riccati(system, tolerance=1e-11)


def test_the_untruncated_controller_is_the_dense_lqg_controller(plant):
    d, system, riccati = plant
    K = d.gain() @ d.N
    L = scipy.linalg.solve_continuous_are(d.A.T, d.C.T, d.B @ d.B.T, 2 * np.eye(3)) @ d.C.T / 2
    right = sw.StateSpace(d.A - d.B @ K - L @ (d.C - d.D @ K), L, -K, np.zeros((2, 3)))
    design = sw.design_controller(system, riccati, order=34, sensor_weight=2, tolerance=1e-11)
    assert relative(design.controller.response(FREQUENCIES), right.response(FREQUENCIES)) < 1e-6


def test_eigenvalues_and_margins_match_python_control(plant):
    import control

    d, system, riccati = plant
    design = sw.design_controller(system, riccati)
    G, controller = control.ss(d.A, d.B, d.C, d.D), design.controller.to_control()
    assert d.eigenvalues()[0].real > 0 and design.controller.order < 30
    poles = control.feedback(G, controller, sign=1).poles()
    assert design.closed_loop.eigenvalues[0].real == pytest.approx(poles.real.max(), rel=1e-6)
    S = control.feedback(control.ss([], [], [], np.eye(2)), -controller * G)
    assert design.margins.disk == pytest.approx(
        1 / control.linfnorm(S - np.eye(2) / 2)[0], rel=1e-3
    )
    for factor in design.margins.gain:
        assert control.feedback(G, factor * controller, sign=1).poles().real.max() < 0
    assert survives_sampling(design.plant, design.controller, 1e-4)
    assert not survives_sampling(design.plant, design.controller, 5.0)


@pytest.mark.parametrize("late", [0, 1])
def test_a_sampled_loop_is_checked_as_its_exact_map_would(plant, late):
    d, system, riccati = plant
    designed = sw.design_controller(system, riccati).controller
    controller = replace(designed, D=np.full((2, 3), 0.01))
    strict = replace(system, D=np.zeros((3, 2)))
    controller = replace(controller, A=controller.A + controller.B @ d.D @ controller.C)

    def exact(period):
        """The state is the plant's, the controller's, and the command of a sample ago."""
        Phi, Gamma = hold(d.A, d.B, period)
        inner, driven = controller.sampled(period)
        v, x, last = np.vsplit(np.eye(len(Phi) + len(inner) + 2), [len(Phi), -2])
        u = controller.C @ x + controller.D @ d.C @ v
        step = Phi @ v + Gamma @ (last if late else u), inner @ x + driven @ np.vstack([d.C @ v, u])
        return np.log(np.abs(np.linalg.eigvals(np.vstack([*step, u]))).max()) / period

    def checked(period):
        delayed = Plant(strict, strict, strict, delay=late * period)
        return check_sampled(delayed, controller, period, 1.0).eigenvalues[0].real

    # The mode that then grows has only five to nine samples a period, so its aliases count.
    longest = scipy.optimize.brentq(exact, 1e-3, 0.3)
    assert checked(0.9 * longest) < 0 < checked(1.1 * longest)
    for period in (1e-6, 0.02):
        assert checked(period) == pytest.approx(exact(period), rel=1e-3)


def test_a_controller_with_feedthrough_is_checked_on_the_full_system(plant):
    import control

    d, system, _ = plant
    own = random_matrices(1, n=3, inputs=3, outputs=2)
    controller = sw.Controller(*(own[name] for name in "ABCD"))
    poles = control.feedback(control.ss(d.A, d.B, d.C, d.D), controller.to_control(), 1).poles()
    assert check_controller(Plant(system, system, system), controller).eigenvalues[
        0
    ].real == pytest.approx(poles.real.max())


def test_a_controller_that_does_not_stabilise_is_not_returned(plant):
    with pytest.raises(sw.ComputationError, match="unstable in the full system"):
        sw.design_controller(*plant[1:], order=1)


@given(st.integers(0, 999), st.sampled_from([0.1, 1.0, np.inf]), st.floats(0.01, 2))
def test_state_feedback_is_implicit_under_its_limit_and_ramp(seed, limit, t):
    rng = np.random.default_rng(seed)
    K, v = rng.standard_normal((3, 8)), rng.standard_normal(8)
    response = 0.2 * K.T + 0.02 * rng.standard_normal((8, 3))
    chain = SignalChain(0.1, limit=limit, ramp=1.0)
    u = close_loop(MPI.COMM_WORLD, Schedule.fixed(K), chain, 3, 0.5).input(t, None, v, response)
    assert u == pytest.approx(
        chain.share(t - 0.5) * np.clip(-K @ (v + response @ u), -limit, limit)
    )
    assert t > 0.5 or not u.any()


def inputs_of(controller, chain, readings):
    law, dt = close_loop(MPI.COMM_WORLD, Schedule.fixed(controller), chain, 1), chain.dt
    return np.array(
        [law.input((n + 1) * dt, np.array([y]), None, None)[0] for n, y in enumerate(readings)]
    )


def test_anti_windup_lets_an_integrator_leave_its_limit_at_once():
    one, readings = np.ones((1, 1)), [1.0] * 5000 + [-1.0] * 2000
    ends = []
    for W in (None, 10 * one):
        integrator = sw.Controller(0 * one, one, one, 0 * one, W)
        ends.append(inputs_of(integrator, SignalChain(1e-3, limit=1), readings)[-1])
    assert ends == pytest.approx([1.0, -0.9], abs=0.05)


def test_samples_are_held_and_the_noise_is_seeded():
    zero = np.zeros((1, 1))
    wire = sw.Controller(zero, zero, zero, zero + 1)

    def noisy(seed):
        return inputs_of(wire, SignalChain(0.1, 3, 0.2, seed), [0] * 3000)

    held = noisy(1).reshape(-1, 3)
    assert np.ptp(held, axis=1).max() == 0 and held.std() == pytest.approx(0.2, rel=0.1)
    assert np.array_equal(noisy(1), held.ravel()) and not np.array_equal(noisy(2), held.ravel())


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"B": np.ones((2, 4))}, "B is"), ({"dt": 0.1}, "discrete"), ({"C": None}, "lacks C")],
)
def test_a_wrong_controller_file_is_refused(tmp_path, change, cause):
    arrays = {"A": -np.eye(2), "B": np.ones((2, 3)), "C": np.ones((1, 2))} | change
    scipy.io.savemat(tmp_path / "k.mat", {name: m for name, m in arrays.items() if m is not None})
    with pytest.raises(sw.InputError, match=cause):
        read_controller(tmp_path / "k.mat", 1, 3)


@pytest.mark.slow
def test_sensors_alone_still_a_small_disturbance(tmp_path):
    changes = {"mesh.level": 0, "control.feedback": "output", "simulation.switch_on": 0}
    case = sw.load_case("channel", changes, reynolds=300)
    own = sw.run(case, tmp_path / "own", until="simulate", skip="reduce")
    assert own.controller.order <= 30
    assert own.simulation.energy_final < 1e-6 * own.simulation.energy_peak

    # The written file, plugged in as a user's controller, does the same.
    case = case.updated({"control.file": own.folder / "controller.mat", "simulation.end": 2})
    again = sw.run(case, tmp_path / "file", until="simulate", skip="reduce").timeseries()["u1"]
    assert relative(again, own.timeseries()["u1"][: len(again)]) < 1e-8


def test_a_function_sees_the_sensors_and_is_limited(tmp_path):
    timing = {"switch_on": 0.1, "end": 0.3, "dt": 0.01}
    case = sw.load_case(
        "channel", {"mesh.level": 0, "control.ramp": 0}, simulation=timing, reduction={"steps": 2}
    )
    series = sw.run(
        case, tmp_path, until="simulate", skip="reduce", controller=lambda t, y: [y[0], 9]
    ).timeseries()
    assert not series["u2"][:11].any() and np.all(series["u2"][11:] == 0.5)
    assert series["u1"][11:] == pytest.approx(series["y1"][10:-1])
    with pytest.raises(sw.InputError, match="must return 2 finite"):
        sw.run(case, tmp_path, until="simulate", skip="reduce", controller=lambda t, y: y)


@pytest.mark.validation
def test_the_controller_on_thin_wall_cells_is_that_on_thicker_ones(tmp_path):
    responses, margins = [], []
    for wall in (1e-4, 1e-9):
        case = stretched_case(tmp_path / str(wall), wall)
        changes = {"control.feedback": "output", "control.order": 10}
        study = sw.Study(case.updated(changes), tmp_path / str(wall) / "run")
        margins.append(study.run("controller").controller.disk_margin)
        responses.append(study.controller.response(FREQUENCIES))
    assert relative(*responses) < 1e-2 and margins[0] == pytest.approx(margins[1], rel=1e-2)
