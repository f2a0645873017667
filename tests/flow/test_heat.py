"""Boussinesq's equations against exact solutions and published values."""

import json
import tomllib
from contextlib import closing

import numpy as np
import pytest
from commands import ROOT, python
from dense_reference import relative
from heated_flows import COLD, FROM_BELOW, FROM_THE_SIDE, HOT, PERIODIC, box, figures, nusselt
from hypothesis import given, settings
from hypothesis import strategies as st
from small_flows import WALL, annulus, duct, linearized, meshed, said

import stillwake as sw
from stillwake.case.file import case_text
from stillwake.core.sparse import multiply
from stillwake.flow.convection import Convection, top_speed
from stillwake.flow.forces import base_readings
from stillwake.flow.regions import BoxMass
from stillwake.flow.stepper import Simulation

AIR = {"prandtl": 0.71}


@pytest.mark.parametrize(
    ("rayleigh", "cells", "published"), [(1e3, 8, 1.118), (1e4, 10, 2.243), (1e5, 14, 4.519)]
)
def test_the_side_heated_square_has_de_vahl_davis_s_nusselt_number(
    tmp_path, rayleigh, cells, published
):
    found = nusselt(box(tmp_path, FROM_THE_SIDE, rayleigh, cells, bump=0.3))
    assert found == pytest.approx({"Left": published, "Right": -published}, rel=2e-3)


def test_the_square_is_the_same_in_a_turned_frame_and_with_another_zero(tmp_path):
    plain = nusselt(box(tmp_path, FROM_THE_SIDE, 1e4))
    sides = {"Left": WALL | {"temperature": 301}, "Right": WALL | {"temperature": 300}}
    turned = box(tmp_path, sides, 1e4, angle=0.7)
    gravity = 9.81 * np.array([np.sin(0.7), -np.cos(0.7)])
    assert nusselt(turned.updated({"temperature.gravity": [*gravity]})) == pytest.approx(plain)


@pytest.mark.slow
def test_a_slab_between_faces_that_slip_is_the_square(tmp_path):
    found = nusselt(box(tmp_path, FROM_THE_SIDE, 1e3, solid=True))
    assert found == pytest.approx({"Left": 1.118, "Right": -1.118}, rel=2e-3)


@pytest.mark.parametrize(
    ("wall", "wavenumber", "onset"),
    [("wall", 3.11632, 1707.762), ("slip", np.pi / np.sqrt(2), 27 * np.pi**4 / 4)],
)
def test_a_periodic_layer_turns_unstable_at_rayleigh_s_number(tmp_path, wall, wavenumber, onset):
    plates = {"Floor": HOT | {"type": wall}, "Lid": COLD | {"type": wall}}
    # Between plates that slip, a periodic layer could drift. Half a period has the same rolls.
    ends = PERIODIC if wall == "wall" else {key: {"type": "slip"} for key in PERIODIC}
    width = (2 if wall == "wall" else 1) * np.pi / wavenumber

    def growth(rayleigh):
        case = box(
            tmp_path, plates | ends, rayleigh, cells=16 if wall == "wall" else 8, width=width
        )
        return sw.rightmost(linearized(case).system, 1).eigenvalues[0].real

    assert growth(0.999 * onset) < 0 < growth(1.001 * onset)


@pytest.mark.parametrize("floor", [HOT, WALL | {"heat_flux": 1.0}])
def test_a_stratified_fluid_stays_at_rest_on_a_coarse_mesh(tmp_path, floor):
    case = box(tmp_path, {"Floor": floor, "Lid": COLD}, 1e5, cells=3)
    linear = linearized(case)
    space, base = linear.domain.space, linear.steady.velocity
    assert top_speed(space, base) < 1e-10
    assert space.by_node(base)[:, 2] == pytest.approx(0.5 - space.points[:, 1], abs=1e-10)
    assert nusselt(case) == pytest.approx({"Floor": 1, "Lid": -1})


def test_a_heat_flux_alone_drives_the_flow_and_all_of_it_leaves(tmp_path):
    sides = {"Left": WALL | {"heat_flux": 2.0}, "Lid": WALL | {"temperature": 0}}
    assert nusselt(box(tmp_path, sides, 1e3)) == pytest.approx({"Left": 2, "Lid": -2}, rel=1e-3)


def test_walls_that_meet_have_each_their_own_heat_flux(tmp_path):
    """With θ = y, the floor's two parts conduct alike, however they are cut."""
    near = WALL | {"temperature": 0, "box": ((0, 0), (0.3, 0))}
    sides = {"Near": near, "Floor": WALL | {"temperature": 0}, "Lid": WALL | {"temperature": 1}}
    case = box(tmp_path, sides, None, bump=0.2, reynolds=10)
    assert nusselt(case) == pytest.approx({"Near": -1, "Floor": -1, "Lid": 1})


def test_a_curved_wall_conducts_by_the_logarithm(tmp_path):
    sensors = [
        {"type": "heat-flux", "boundary": "Inner"},
        {"type": "heat-flux", "boundary": "Outer", "at": (0, 2)},
        {"type": "temperature", "at": (1.5, 0)},
    ]
    walls = {"boundaries.Inner.temperature": 1, "boundaries.Outer.temperature": 0}
    case = annulus(tmp_path, temperature=AIR, sensors=sensors).updated(walls)
    inner = 1 / np.log(2)
    assert nusselt(case) == pytest.approx({"Inner": inner, "Outer": -inner / 2}, rel=1e-4)
    linear = linearized(case)
    read = base_readings(linear.domain, linear.steady, linear.instruments)
    assert read == pytest.approx([inner, -inner / 2, 1 - np.log2(1.5)], rel=1e-2)


def test_a_uniform_stream_is_heated_as_in_one_dimension(tmp_path):
    """Pe θ' = θ'' with θ(0) = 0 at the inlet, which says nothing, and θ(3) = 1 at the outlet."""
    slip = {"type": "slip"}
    sides = {"Left": {"type": "inflow"}, "Floor": slip, "Lid": slip}
    sides["Right"] = {"type": "outflow", "temperature": 1}
    linear = linearized(duct(tmp_path, boundaries=sides, temperature={"prandtl": 0.2}))
    space = linear.domain.space
    exact = np.expm1(2 * space.points[:, 0]) / np.expm1(6)
    assert relative(space.by_node(linear.steady.velocity)[:, 2], exact) < 1e-3


def test_a_vertical_slot_has_the_cubic_profile_of_mixed_convection(tmp_path):
    """v'' = −Ri Re θ with θ = ½ − x, beside the shear of a wall that moves."""
    sides = FROM_THE_SIDE | {key: {"type": "periodic"} for key in ["Floor", "Lid"]}
    sides["Right"] = COLD | {"type": "moving-wall", "velocity": (0, 1)}
    linear = linearized(
        box(tmp_path, sides, None, temperature=AIR | {"richardson": 3}, reynolds=20)
    )
    space = linear.domain.space
    x = space.points[:, 0]
    exact = x + 60 * x * (1 - x) * (1 - 2 * x) / 12
    assert relative(space.by_node(linear.steady.velocity)[:, 1], exact) < 2e-3


@pytest.mark.parametrize("solid", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_kernel_convects_the_temperature_and_the_energy_weighs_it(tmp_path, solid):
    case = box(tmp_path, FROM_BELOW, 1e3, cells=2, solid=solid, flow={"speed": 3.0})
    domain = meshed(case).domain
    space, equations = domain.space, domain.equations
    about, w = space.unknowns.random(2).T
    N, Mw = Convection(space)(w)
    change = multiply(equations.jacobian(about, 0.1), w) + equations.residual(about, 0.1)
    assert relative(N, change - equations.residual(about + w, 0.1)) < 1e-12
    assert relative(Mw, multiply(equations.M, w)) < 1e-12
    assert relative(Mw, BoxMass(space, None).times(w[:, None])[:, 0]) < 1e-12
    warm = np.tile(np.eye(space.layout.width)[-1], len(space.points))
    assert warm @ multiply(equations.M, warm) == pytest.approx(9 * (0.5 if solid else 1))


def test_heaters_warm_the_fluid_as_conduction_says(tmp_path):
    """Hats that add up to 1 tilt θ by 1 − y. A source's heat leaves through the two plates."""
    hat = {"type": "heater", "boundary": "Floor", "radius": 0.5}
    heaters = [hat | {"at": (x, 0)} for x in (0.0, 0.5)]
    heaters.append({"type": "heater", "at": (0.5, 0.5), "radius": 0.1})
    sensors = [{"type": "temperature", "at": (0.9, 0.25)}]
    sensors += [{"type": "heat-flux", "boundary": name} for name in FROM_BELOW]
    keys = {"actuators": heaters, "sensors": sensors, "reynolds": 10}
    linear = linearized(box(tmp_path, FROM_BELOW | PERIODIC, None, cells=8, **keys))
    gains = sw.frequency_response(linear.system, [0.0])[0].real
    assert gains @ [1, 1, 0] == pytest.approx([0.75, 1, -1])
    assert gains[1:, 2] == pytest.approx(-7.1 * np.pi * 0.1**2, rel=1e-3)
    with closing(Simulation(linear, 1.0, np.zeros(linear.domain.space.size))) as flow:
        for _ in range(40):
            flow.step([1, 0.3, 2])
        assert flow.y == pytest.approx(gains @ [1, 0.3, 2])


def test_other_units_and_two_ranks_give_the_same_flow(tmp_path):
    plain = figures(tmp_path)
    assert min(map(abs, plain)) > 1e-3
    assert figures(tmp_path, length=0.02, speed=30.0) == pytest.approx(plain, rel=1e-6)
    python(ROOT / "tests/support/heated_flows.py", tmp_path, ranks=2)
    assert json.loads((tmp_path / "figures.json").read_text()) == pytest.approx(plain, rel=1e-8)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(1, 1e4), st.floats(0.01, 100))
def test_reynolds_and_rayleigh_follow_each_other(reynolds, prandtl):
    case = sw.load_case("benard", {"temperature.prandtl": prandtl})
    assert case.reynolds == pytest.approx(np.sqrt(5000 / prandtl))
    changed = case.updated(reynolds=reynolds)
    assert changed.temperature.rayleigh == pytest.approx(reynolds**2 * prandtl)
    assert changed.updated({"temperature.rayleigh": 5000}) == case


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("benard", {"reynolds": 61.3}),
        ("benard", {"temperature.rayleigh": "none", "temperature.richardson": 2, "reynolds": 30}),
        ("cylinder", {"temperature": AIR | {"rayleigh": 900}, "boundaries.Body.heat_flux": 1}),
    ],
)
def test_a_stored_case_is_read_as_it_was(tmp_path, name, changes):
    case = sw.load_case(name, changes)
    (tmp_path / "case.toml").write_text(text := case_text(case, tmp_path))
    again = sw.load_case(tmp_path / "case.toml")
    assert case_text(again, tmp_path) == text
    assert (again.temperature, again.reynolds) == (case.temperature, case.reynolds)
    assert ("reynolds" in tomllib.loads(text)) == (case.temperature.rayleigh is None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"temperature.richardson": 1}, "not both"),
        ({"temperature.prandtl": 0}, "temperature.prandtl"),
        ({"temperature.gravity": (0, 0, -1)}, "temperature.gravity: the mesh is 2D"),
        ({"temperature.rayleigh": 71, "reynolds": 20}, "temperature.rayleigh makes it 10"),
        ({"flow.viscosity": 0.1}, "both set it"),
        ({"temperature": None}, r"boundaries.Floor.temperature: .* Add a table \[temperature\]"),
        ({"boundaries.Lid.heat_flux": 1}, "temperature or heat_flux, not both"),
        ({"boundaries.Lid": WALL, "boundaries.Floor": WALL}, "level is not determined"),
        ({"boundaries.Left": PERIODIC["Left"] | {"temperature": 1}}, "its partner's temperature"),
        ({"actuators": [{"type": "heater"}]}, "give a boundary"),
        ({"actuators": [{"type": "heater", "boundary": "Left"}]}, "one that does: Floor, Lid"),
        ({"sensors": [{"type": "heat-flux", "boundary": "Flor"}]}, "Did you mean 'Floor'"),
        ({"sensors": [{"type": "heat-flux", "boundary": "Lid", "at": (0, 0)}]}, "is not on 'Lid'"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, changes, message):
    with pytest.raises(sw.InputError, match=message):
        said(box(tmp_path, FROM_BELOW | PERIODIC, 1e3, cells=3).updated(changes))


@pytest.mark.parametrize(
    "devices",
    [
        {"actuators": [{"type": "heater", "boundary": "Floor"}]},
        {"sensors": [{"type": "temperature", "at": (1, 0.5)}]},
    ],
)
def test_thermal_devices_need_a_temperature(tmp_path, devices):
    with pytest.raises(sw.InputError, match=r"s\.1: the flow carries no temperature"):
        said(duct(tmp_path, **devices))


def test_doubtful_temperatures_are_pointed_out(tmp_path):
    case = box(tmp_path, FROM_BELOW, 1e3, cells=3)
    assert not said(case)
    assert "own number is 1e+04" in said(case.updated({"boundaries.Floor.temperature": 9.5}))
    assert "Left and Lid meet" in said(case.updated({"boundaries.Left": HOT}), "note")
    on_the_lid = [{"type": "temperature", "at": (0.5, 1)}]
    assert "prescribes the temperature at its point" in said(case.updated(sensors=on_the_lid))
