import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from dense_reference import relative
from small_flows import duct, linearized

import stillwake as sw
from stillwake.control.loop import close_loop
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.sparse import multiply, own_rows
from stillwake.flow.convection import Convection
from stillwake.simulation.history import last_cycles, peak


def test_the_jacobian_passes_a_taylor_test_and_the_kernel_is_its_remainder(channel):
    linear = channel.simulation().linear
    steady, domain = linear.steady, linear.domain
    v, u = domain.velocity.random(1)[:, 0], np.array([0.3, -0.8])
    w = domain.P @ v + linear.lifting @ u
    slope = multiply(linear.system.A, v) + linear.system.B @ u

    def remainder(size):
        F = [
            domain.equations.residual(steady.velocity + h * w, steady.viscosity) for h in (size, 0)
        ]
        return domain.P.T @ (F[0] - F[1]) - size * slope

    sizes = [np.linalg.norm(remainder(size)) for size in (1e-2, 1e-3, 1e-4)]
    assert np.diff(np.log10(sizes)) == pytest.approx([-2, -2], abs=1e-4)
    N, Mw = Convection(domain.space)(w)
    assert relative(-remainder(1.0), domain.P.T @ N) < 1e-12
    assert relative(Mw, multiply(domain.equations.M, w)) < 1e-13


def direct_response(linear, omega):
    """The sensors' response with the wall velocity imposed directly, with no lifting."""
    domain, placed = linear.domain, linear.instruments
    P, G = domain.P, own_rows(domain.equations.G)
    F = 1j * omega * own_rows(domain.equations.M) - own_rows(linear.jacobian)
    saddle = sp.block_array([[P.T @ F @ P, -P.T @ G], [G.T @ P, None]], format="csc")
    rhs = np.vstack([P.T @ (placed.body_force - F @ placed.wall), -G.T @ placed.wall])
    v, p = np.split(scipy.sparse.linalg.splu(saddle).solve(rhs), [P.shape[1]])
    w = placed.wall + P @ v
    on_field = placed.velocity + linear.steady.viscosity * placed.shear
    return (
        on_field.T @ w
        + placed.pressure.T @ p
        + placed.force.T @ (G @ p - F @ w + placed.body_force)
    )


def test_the_lifting_gives_the_response_of_true_dirichlet_control(channel):
    right = direct_response(channel.simulation().linear, 3.0)
    assert relative(sw.frequency_response(channel.system, 3.0)[0], right) < 1e-9


PUSH = {"type": "body-force", "at": (0.9, 0.3), "radius": 0.3}
FORCE_SENSORS = [
    {"type": "lift"},
    {"type": "drag"},
    {"type": "pressure", "at": (0.0, 0.5)},
    {"type": "wall-shear", "boundary": "Body", "at": (0.0, -0.5)},
]
TURN = {"type": "rotation", "boundary": "Body"}


@pytest.mark.parametrize(
    ("actuator", "sensors", "lag", "tolerance"),
    [(PUSH, 4, 0, 1e-9), (TURN, 3, 0, 2e-2), (TURN, 4, 0.05, 1e-9)],
)
def test_force_and_pressure_sensors_are_carried_by_the_linear_model(
    actuator, sensors, lag, tolerance
):
    devices = {"actuators": [actuator], "sensors": FORCE_SENSORS[:sensors]}
    linear = linearized(sw.load_case("cylinder", {"mesh.level": 1}, **devices))
    right = direct_response(linear, 0.8) / (1 + 0.8j * lag)
    assert relative(sw.frequency_response(linear.system, 0.8)[0], right) < tolerance


def test_the_simulations_sensors_follow_the_linear_model(tmp_path):
    sensors = [{"type": "lift", "boundary": "Floor"}, {"type": "pressure", "at": (2, 0.5)}]
    sensors += [{"type": "wall-shear", "boundary": "Lid", "at": (2, 1)}]
    linear = linearized(duct(tmp_path, actuators=[PUSH], sensors=sensors))
    flow = sw.Simulation(linear, 0.01, np.zeros(linear.domain.space.size))
    for _ in range(500):
        y = flow.step(1e-5 * np.sin(2 * (flow.t + flow.dt)))
    right = 1e-5 * (sw.frequency_response(linear.system, 2.0)[0, :, 0] * np.exp(2j * flow.t)).imag
    assert y == pytest.approx(right, rel=2e-3)


def lqr_loop(flow, K, **chain):
    return close_loop(flow.comm, Schedule.fixed(K), SignalChain(flow.dt, **chain), len(K))


def test_the_steady_state_is_kept_exactly(channel):
    flow = channel.simulation(disturbance=0)
    for _ in range(10):
        flow.step()
    assert flow.energy == 0.0
    assert flow.drag == pytest.approx(channel.run("steady").steady.drag, rel=1e-12)


@pytest.mark.parametrize("closed", [False, True])
def test_small_disturbances_follow_the_eigenvalues(channel, closed):
    system = channel.system.closed_loop(channel.gain) if closed else channel.system
    spectrum = sw.rightmost(system)
    value, mode = spectrum.eigenvalues[spectrum.leading], spectrum.modes[:, spectrum.leading]
    period, steps = 2 * np.pi / value.imag, 400
    flow = channel.simulation(dt=period / steps)
    flow.start_from(1e-6 * (flow.linear.domain.P @ mode.real))
    law = lqr_loop(flow, channel.gain) if closed else None
    fields = []
    for _ in range(2):
        for _ in range(steps):
            flow.step(law)
        fields.append(flow.deviation)
    assert (value.real < 0) == closed
    assert relative(fields[1], np.exp(value.real * period) * fields[0]) < 5e-3


@pytest.mark.parametrize(("closed", "ratio"), [(False, 1), (True, 1), (True, 0.5), (False, 2)])
def test_the_time_stepper_has_order_two(channel, closed, ratio):
    """Halfway, the step changes by the ratio."""
    ends = []
    for steps in (48, 96, 192):
        flow = channel.simulation(dt=0.4 / steps, disturbance=0.3)
        law = lqr_loop(flow, channel.gain, ramp=0.3) if closed else None
        for _ in range(steps // 2):
            flow.step(law)
        flow.change_step(ratio * flow.dt)
        while flow.t < 0.4 - 1e-9:
            flow.step(law)
        ends.append((flow.deviation, flow.lift))
    for coarse, middle, fine in zip(*ends, strict=True):
        gain = np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)
        assert np.log2(gain) == pytest.approx(2, abs=0.15)


def test_a_wrong_input_is_refused(channel):
    with pytest.raises(sw.InputError, match="2 finite numbers"):
        channel.simulation().step([1.0, np.nan])


def test_cycles_and_peaks_of_a_known_signal():
    t = np.arange(0, 20, 0.03)
    wave = np.sin(2 * np.pi * t / 1.7)
    assert np.diff(last_cycles(t, wave, 1 + wave**2, 1e-3)) == pytest.approx([1.7] * 3, rel=1e-4)
    assert last_cycles(t, wave, np.exp(0.01 * t), 1e-3) is None
    assert peak(wave[:50]) == pytest.approx(1, abs=1e-5)
