"""The boundaries of a body of revolution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from round_flows import AXIS, PERIODIC, SLIP, Frame, cylinder
from small_flows import OUTFLOW, WALL, duct, meshed, said

import stillwake as sw
from stillwake.flow.resolution import base_flow_resolution


def solved(case):
    """The nodes' places and velocities."""
    flow = meshed(case)
    return flow.base.space.points, flow.base.space.by_node(flow.steady_state(case).velocity)


def inflow(case, name="Front"):
    data = meshed(case).base.dirichlet
    return data.parts[name].points, data.on(data.parts[name])


def ball(points):
    """Takes a rectangle of the span π to the shell around a ball, with its ends on the axis."""
    angles, radii = points.T
    return radii[:, None] * np.c_[-np.cos(angles), np.sin(angles)].round(15)


def shell(sides, **keys):
    sides = {"Front": AXIS, "Back": AXIS, "Outer": {"type": "far-field"}} | sides
    return cylinder(sides, np.pi, (0.5, 2.0), (8, 3), bend=ball, **keys)


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.floats(0, 6), st.sampled_from([1, -1]), st.floats(-30, 30), st.floats(-3, 3))
def test_a_parabolic_inflow_gives_poiseuille_s_flow_in_any_frame(angle, side, shift, exponent):
    frame = Frame(angle, side, (1.0, shift), 10**exponent)
    points, velocity = solved(case := cylinder(frame=frame))
    exact = np.outer(1 - frame.back(points)[:, 1] ** 2, frame.axes[0])
    assert np.abs(velocity - exact).max() < 1e-8
    domain = meshed(case).base
    assert domain.wind_axes[0] == pytest.approx(frame.axes[0], abs=1e-6)
    assert domain.flux_weights @ domain.boundary_values == pytest.approx(np.pi / 2 * 100**exponent)


@pytest.mark.parametrize("inner", [WALL, SLIP])
def test_in_an_annulus_it_has_the_logarithm(inner):
    points, velocity = inflow(cylinder({"Inner": inner}, radii=(0.3, 1.0), cells=(1, 12)))
    r, fine = points[:, 1], np.linspace(0.3, 1, 1001)
    factor = 2 * 0.3**2 if inner == SLIP else (0.3**2 - 1) / np.log(0.3)
    exact = (1 - r**2 + factor * np.log(r)) / np.max(1 - fine**2 + factor * np.log(fine))
    assert velocity[:, 0] == pytest.approx(exact, abs=5e-5)


def test_between_two_discs_and_as_a_jet_it_is_a_parabola():
    sides = {"Inner": {"type": "inflow", "profile": "parabolic"}, "Front": WALL, "Back": WALL}
    points, velocity = inflow(cylinder(sides | {"Outer": OUTFLOW}, radii=(1, 2)), "Inner")
    assert velocity[:, 1] == pytest.approx(points[:, 0] * (2 - points[:, 0]))
    points, velocity = inflow(cylinder({"Outer": SLIP}))
    assert velocity[:, 0] == pytest.approx(1 - points[:, 1] ** 2)


def test_an_enclosed_flow_is_balanced_with_the_radius():
    def strained(rate):
        side = {"type": "inflow", "velocity": lambda x: np.array([-rate * x[0], x[1]])}
        return cylinder(dict.fromkeys(["Front", "Back", "Outer"], side), reynolds=1e-4)

    points, velocity = solved(strained(2.0))
    assert np.abs(velocity - points * [-2, 1]).max() < 1e-6
    flow = meshed(strained(2.0))
    assert base_flow_resolution(flow.base, (points * [-2, 1]).ravel(), 1.0).error < 1e-20
    assert base_flow_resolution(flow.base, (points * [-1, 1]).ravel(), 1.0).error > 1e-3
    assert "To remove it" in said(strained(2.001), "note")
    with pytest.raises(sw.InputError, match=r"a net flux of -6\.28 enters an enclosed flow"):
        meshed(strained(1.0))


def test_no_fluid_passes_a_wall_that_slips_or_crosses_the_axis():
    def pointed(points):
        """The axis ends in a slender cone."""
        return points + np.outer(0.2 * np.maximum(points[:, 0] - 1, 0) ** 1.5, [0, 1])

    sting = SLIP | {"box": ((1, 0), (2, 0.2))}
    domain = meshed(cylinder({"Sting": sting, "Outer": SLIP}, bend=pointed)).base
    space, ways = domain.space, domain.P.toarray()
    for name in ("Sting", "Outer"):
        side = domain.curves[name]
        assert np.abs(space.on_curve(side, side.flux_weights) @ ways).max() < 1e-14
    on_axis = space.by_node(ways)[space.points[:, 1] == 0]
    assert not on_axis[:, 1].any()
    assert np.count_nonzero(on_axis[:, 0]) == len(on_axis) - 1


@pytest.mark.slow
def test_a_periodic_pipe_is_driven_by_a_force_and_without_a_wall_holds_its_mean_flow():
    points, velocity = solved(cylinder(PERIODIC, terms=[{"type": "force", "value": (0.2, 0)}]))
    assert np.abs(velocity - np.outer(1 - points[:, 1] ** 2, [1, 0])).max() < 1e-9

    class Jet(sw.Term):
        """Its mean over the disc is zero, and that over the radius is not."""

        def form(self, flow, v):
            return 0.4 * (1 - 2 * flow.x[1] ** 2) * v[0] * flow.dx

    points, velocity = solved(cylinder(PERIODIC | {"Outer": SLIP}, cells=(2, 8), terms=[Jet()]))
    r = points[:, 1]
    assert velocity[:, 0] == pytest.approx(r**4 - 2 * r**2 + 2 / 3, abs=3e-3)


def test_the_survey_tells_of_the_revolved_body():
    case = shell({"Inner": WALL | {"forces": True}}, frame=Frame(0.0, -1, (2.0, 3.0)))
    facts = said(case, "fact")
    assert "boundaries.Front: axis, 3 edges, along [1, 0] through [0, 3]" in facts
    assert "boundaries.Inner: wall, 8 edges, area 3.081, flux 0" in facts
    assert "body at [2, 3], revolved about the axis: 1 long, 1 across, own Re 20" in facts
    assert not said(case)
    assert not meshed(case).symmetry_planes
    assert "the body is 1 across" in said(case.updated({"flow.length": 0.5}))
    assert "mirror" not in said(cylinder(), "fact")


def test_a_planar_flow_with_a_boundary_called_axis_gets_a_note(tmp_path):
    case = duct(tmp_path, boundaries={"Axis": SLIP | {"box": ((0, 0), (2, 0))}})
    assert "by its name, Axis is an axis, but the flow is planar" in said(case, "note")


@pytest.mark.parametrize(
    ("sides", "keys", "words"),
    [
        ({"Outer": {"type": "moving-wall", "rotation": 1}}, {}, "Outer.rotation: .* swirl"),
        ({"Front": {"type": "inflow", "velocity": (1, 0, 1)}}, {}, "Front.velocity: .* swirl"),
        ({"Front": {"type": "inflow", "velocity": (1, 0.1)}}, {}, "Front: .* across the axis"),
        ({"Front": {"type": "far-field"}}, {"frame": Frame(np.pi / 2)}, r"Give \[0, 1\] or"),
        (dict.fromkeys(["Inner", "Outer"], PERIODIC["Front"]), {"radii": (1, 2)}, "another radius"),
        ({}, {"terms": [{"type": "force", "value": (0, 2)}]}, r"terms.1: .* Give \[2, 0\]"),
        ({}, {"temperature": {"prandtl": 1, "richardson": 1}}, r"gravity is \[0, -1\], but"),
    ],
)
def test_what_is_not_axisymmetric_is_refused(sides, keys, words):
    with pytest.raises(sw.InputError, match=words):
        meshed(cylinder(sides, **keys))


def test_a_curved_inlet_needs_a_direction():
    def domed(points):
        x, r = points.T
        return np.c_[x - (1 - x / 2) * np.sqrt(1 - r**2), r]

    with pytest.raises(sw.InputError, match="Front: the inlet is curved"):
        meshed(cylinder({"Front": {"type": "inflow"}}, bend=domed))
    normal = {"type": "inflow", "direction": "normal"}
    points, velocity = inflow(cylinder({"Front": normal}, bend=domed))
    assert velocity[points[:, 1] == 0][0] == pytest.approx([0.99, 0.0], abs=0.01)
