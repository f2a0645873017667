"""Periodic sides, against flows that are known exactly."""

import re
from contextlib import closing

import numpy as np
import pytest
from commands import ROOT, python
from dense_reference import relative
from periodic_flows import (
    ALONG_X,
    BOX,
    RECTANGLE,
    Kolmogorov,
    channel,
    duct,
    figures,
    force,
    layer,
    taylor_green,
    torus,
)
from small_flows import BODY, WALL, forces, linearized, meshed, said, steady_readings

import stillwake as sw

PERIODIC = {"type": "periodic"}
WALLS = {"Floor": WALL, "Lid": WALL}


def base_flow(case):
    flow = meshed(case)
    space = flow.domain.space
    return space.points, space.velocities((state := flow.steady_state(case)).velocity), state


@pytest.mark.parametrize("refine", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_force_drives_poiseuille_flow_whose_walls_share_it(tmp_path, refine):
    case = channel(tmp_path).updated({"mesh.refine": refine})
    points, velocity, state = base_flow(case)
    y = points[:, 1]
    assert velocity == pytest.approx(np.outer(4 * y * (1 - y), [1, 0]), abs=1e-10)
    assert state.pressure == pytest.approx(0, abs=1e-10)
    assert forces(case) == pytest.approx([2 * 0.8 * 2, 0], abs=1e-9)
    assert not said(case)
    assert "joined to Left at [-2, 0]" in said(case, "fact")


def test_the_forces_on_walls_that_meet_across_the_sides_are_their_own(tmp_path):
    first = BODY | {"box": ((0, 0), (2 / 3, 0))}
    case = channel(tmp_path, boundaries=ALONG_X | WALLS | {"First": first})
    assert forces(case)[0] == pytest.approx(2 * 0.4 * 2 / 3, rel=1e-9)


def test_a_node_that_slips_at_one_end_and_sticks_at_the_other_sticks(tmp_path):
    belt = {"type": "moving-wall", "velocity": (1, 0), "box": ((4 / 3, 0), (2, 0))}
    sides = ALONG_X | {"Floor": {"type": "slip"}, "Belt": belt, "Lid": WALL}
    points, velocity, _ = base_flow(channel(tmp_path, boundaries=sides, terms=[]))
    left, right = (np.flatnonzero(np.isclose(points[:, 0], x)) for x in (0, 2))
    left, right = (rows[np.argsort(points[rows, 1])] for rows in (left, right))
    assert velocity[left] == pytest.approx(velocity[right], abs=1e-14)
    assert velocity[left[0]] == pytest.approx([1, 0])


@pytest.mark.slow
def test_a_duct_that_is_periodic_two_ways_has_an_oblique_poiseuille_flow(tmp_path):
    case = duct(tmp_path).updated({"mesh.refine": 1})
    points, velocity, _ = base_flow(case)
    y = points[:, 1]
    assert velocity == pytest.approx(np.outer(4 * y * (1 - y), [1, 0, 0.5]), abs=1e-9)
    assert forces(case) == pytest.approx([3.2, 0, 1.6], abs=1e-8)
    assert "not made periodic" not in said(case, "note")


def test_taylor_and_green_s_vortices_decay_as_a_dying_stream_carries_them(tmp_path):
    drag = {"type": "porous", "box": ((0, 0), (2, 1)), "permeability": 0.02}
    case = torus(tmp_path, reynolds=100, terms=[force(0.25, 0.0), drag])
    linear = linearized(case.updated({"mesh.refine": 1}))
    points = linear.domain.space.points
    stream, gust, rate, t = np.array([0.5, 0.0]), np.array([0.6, 0.8]), 0.5, 0.5
    start = gust + 0.3 * taylor_green(points)
    with closing(sw.Simulation(linear, 0.005, start.ravel())) as flow:
        for _ in range(100):
            flow.step()
    moved = stream * t + gust * (1 - np.exp(-rate * t)) / rate
    vortices = 0.3 * taylor_green(points - moved) * np.exp(-(rate + 0.05 * np.pi**2) * t)
    assert relative(flow.deviation.reshape(-1, 2) - gust * np.exp(-rate * t), vortices) < 0.01


def test_without_a_wall_the_mean_flow_is_held_and_no_mode_is_neutral(tmp_path):
    case = torus(tmp_path, terms=[Kolmogorov()]).updated({"mesh.refine": 1})
    linear = linearized(case)
    space = linear.domain.space
    exact = np.outer(np.sin(2 * np.pi * space.points[:, 1]), [1, 0])
    assert space.velocities(linear.steady.velocity) == pytest.approx(exact, abs=2e-3)
    assert linear.steady.residual < 1e-10
    assert sw.rightmost(linear.system).eigenvalues[0].real < -0.1
    assert "along [1, 0] and [0, 1] is held at zero" in said(case, "note")
    with pytest.raises(sw.InputError, match=r"net force of \[2, 0\].*no steady flow"):
        meshed(torus(tmp_path, terms=[force(1.0, 0.0)]))


def test_devices_that_straddle_a_side_come_in_at_its_partner(tmp_path):
    def placed(x, radius):
        push = {"type": "body-force", "at": (x, 0.5), "radius": radius, "direction": (1, 0)}
        box = {"type": "velocity-y", "box": ((x - 0.4, 0.5 - radius), (x + 0.4, 0.5 + radius))}
        wave = {"type": "velocity-wave", "wavenumber": (np.pi, 0), "phase": 30}
        case = channel(tmp_path, actuators=[push], sensors=[box, wave]).updated({"mesh.refine": 1})
        flow = meshed(case)
        space, devices = flow.domain.space, flow.instruments(case)
        field = np.outer(np.cos(np.pi * (space.points[:, 0] - x) + 1), [1, 1]).ravel()
        return np.append(field @ devices.body_force / radius**2, field @ devices.velocity)

    for radius in (0.1, 0.01):
        pushed = 2 * np.pi * np.cos(1) * np.exp(-((np.pi * radius) ** 2) / 2)
        mean = np.cos(1) * np.sinc(0.4)
        wave = np.cos(np.radians(30) + 1 - 0.01 * np.pi)
        found = placed(0.01, radius)
        assert found[[0, 2]] == pytest.approx([pushed, wave], rel=0.01)
        # The box cuts through cells. Its part on one side alone would read about 0.
        assert found[1] == pytest.approx(mean, rel=0.05)


def test_a_wall_actuator_must_be_the_same_at_both_ends(tmp_path):
    class Belt(sw.WallActuator):
        waves: float

        def velocity(self, wall):
            return np.cos(self.waves * np.pi * wall.points[:, :1]) * [1, 0]

    assert not said(channel(tmp_path, actuators=[Belt(boundary="Floor", waves=1)]))
    with pytest.raises(sw.InputError, match=r"actuators\.1: it reaches a periodic side.* 200%"):
        said(channel(tmp_path, actuators=[Belt(boundary="Floor", waves=0.5)]))
    with pytest.raises(sw.InputError, match=r"0\.3183 of its waves .* multiple of 3\.14159"):
        said(channel(tmp_path, sensors=[{"type": "velocity-wave", "wavenumber": (1, 0)}]))


@pytest.mark.parametrize(
    "sides",
    [
        {"Left": PERIODIC, "Right": PERIODIC},
        {"right": PERIODIC | {"partner": "left"}, "Left": PERIODIC | {"partner": "Right"}},
        {"Both": PERIODIC | {"box": ((0, 0), (2, 1))}},
    ],
)
def test_a_pair_can_be_written_in_several_ways(tmp_path, sides):
    P = meshed(channel(tmp_path, boundaries=sides | WALLS)).domain.P
    assert (P != meshed(channel(tmp_path)).domain.P).nnz == 0


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        (ALONG_X | {"Right": WALL}, "its partner Right has another condition"),
        ({"Left": PERIODIC, "Right": WALL}, "no other periodic side faces it"),
        (ALONG_X | {"Lid": PERIODIC | {"partner": "Right"}}, "Right is paired with both"),
        ({"Left": PERIODIC | {"partner": "Lid"}, "Lid": PERIODIC, "Right": WALL}, "no translates"),
        ({"Left": PERIODIC | {"partner": "Rigth"}}, "Rigth: the mesh has no boundary"),
        ({"Left": PERIODIC | {"forces": True}}, "Set forces on a wall"),
    ],
)
def test_sides_that_are_no_pair_are_refused(tmp_path, sides, message):
    with pytest.raises(sw.InputError, match=message):
        meshed(channel(tmp_path, boundaries=WALLS | sides))


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_line_that_a_refusal_gives_makes_the_sides_match(tmp_path, dimension):
    geometry = RECTANGLE if dimension == 2 else BOX[: BOX.index("Periodic")]
    geometry += "MeshSize{1} = 0.1;\n"
    sides = ALONG_X | WALLS | ({"Back": WALL, "Front": WALL} if dimension == 3 else {})
    keys = {"boundaries": sides, "terms": [force(*np.eye(dimension)[0])]}
    with pytest.raises(sw.InputError, match=r"do not match.*worst node is that of \w+ at \[") as e:
        meshed(channel(tmp_path, geometry, **keys).updated({"mesh.scale": 0.5}))
    line = re.search(r"Periodic \w+\{.*;", str(e.value))[0]
    domain = meshed(channel(tmp_path, f"{geometry}{line}\n", **keys)).domain
    assert domain.periodicity.pairs[0].translation[0] == pytest.approx(2)


@pytest.mark.parametrize(("ranks", "flows"), [(2, 1), pytest.param(3, 3, marks=pytest.mark.slow)])
def test_more_ranks_find_the_same(tmp_path, ranks, flows):
    python(ROOT / "tests" / "support" / "periodic_flows.py", tmp_path, flows, ranks=ranks)
    right = figures(tmp_path, flows)
    assert np.load(tmp_path / "found.npy") == pytest.approx(right, rel=1e-7, abs=1e-9)


@pytest.mark.slow
def test_a_layer_between_planes_that_slip_has_rayleigh_s_growth_rate_twice(tmp_path):
    floor, lid = ({"type": "slip", "temperature": theta} for theta in (1.0, 0.0))
    heated = {"terms": [], "temperature": {"prandtl": 1.0, "richardson": 10.0}}
    case = channel(tmp_path, boundaries=ALONG_X | {"Floor": floor, "Lid": lid}, **heated)
    values = sw.rightmost(linearized(case.updated({"mesh.refine": 1})).system).eigenvalues
    assert values[:2] == pytest.approx([np.sqrt(10 / 2) - 0.2 * np.pi**2] * 2, abs=1e-3)
    assert values[2].real < -0.5


@pytest.mark.slow
def test_a_temperature_that_one_end_prescribes_holds_at_the_other(tmp_path):
    readings = steady_readings(linearized(layer(tmp_path)))
    assert readings[:2] == pytest.approx(1, abs=1e-9) and readings[2] < 0.9
