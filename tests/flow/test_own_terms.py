"""A user's terms and the porous one, against exact solutions; and forms that cannot be taken."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dense_reference import relative
from script_inputs import DUCT, box, given
from small_flows import OUTFLOW, WALL, duct, forces, linearized, meshed, said
from solid_flows import SLIP
from terms_on_ranks import SPONGE, Cubic

import stillwake as sw
from stillwake.core.sparse import multiply
from stillwake.simulation.time_scales import (
    TimeScales,
    Timing,
    cfl_step,
    small_step_warning,
    stiff_step,
)

OPEN = {"Left": OUTFLOW, "Floor": SLIP, "Lid": SLIP}
PUSH = {"type": "force", "value": (1, 0)}


def term(form):
    return type("Own", (sw.Term,), {"__module__": __name__, "form": lambda _, *a: form(*a)})()


def along_x(linear, speed):
    return np.tile([speed, 0.0], len(linear.domain.space.nodes.ids))


class Landau(sw.Term):
    """In an open duct, the excess e of a plug's speed over 1 obeys e' = −e − c e³."""

    c: float

    def form(self, flow, v):
        e = flow.velocity - ufl.as_vector([1, 0])
        return -(1 + flow.constant(self.c) * ufl.inner(e, e)) * ufl.inner(e, v) * flow.dx


def test_a_cubic_term_passes_taylor_s_test(tmp_path):
    linear = linearized(duct(tmp_path, terms=[SPONGE, Cubic()]))
    equations, U = linear.domain.equations, linear.steady.velocity
    w = linear.domain.space.unknowns.random(1)[:, 0]
    slope = multiply(linear.jacobian, w)
    F = equations.residual(U, 0.1)
    errors = [
        np.linalg.norm(equations.residual(U + h * w, 0.1) - F - h * slope) for h in (1e-3, 1e-4)
    ]
    assert np.log10(errors[0] / errors[1]) == pytest.approx(2, abs=1e-3)


def test_a_cubic_term_decays_as_bernoulli_s_equation_at_second_order(tmp_path):
    linear = linearized(duct(tmp_path, boundaries=OPEN, terms=[Landau(c=8)]))
    assert relative(linear.steady.velocity, along_x(linear, 1)) < 1e-10
    decay = np.exp(-2 * 0.5)
    right = 0.5 * np.sqrt(decay / (1 + 8 * 0.5**2 * (1 - decay)))
    errors = []
    for steps in (100, 200):
        flow = sw.Simulation(linear, 0.5 / steps, along_x(linear, 0.5))
        for _ in range(steps):
            flow.step()
        errors.append(relative(flow.deviation, along_x(linear, right)))
    assert errors[1] < 1e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_a_stiff_remainder_bounds_the_time_step(tmp_path):
    """Its rate is 3 c e², at which the step that convection allows blows up."""
    mild, stiff = (
        linearized(duct(tmp_path, boundaries=OPEN, terms=[Landau(c=c)])) for c in (1e-3, 300)
    )
    assert stiff_step(stiff, [along_x(stiff, 0.6)]) == pytest.approx(0.8 / (3 * 300 * 0.36))

    def energies(dt):
        flow = sw.Simulation(stiff, dt, along_x(stiff, 0.6))
        return [(flow.step(), flow.energy)[1] for _ in range(20)]

    assert (np.diff(energies(cfl_step(stiff))) < 0).all()
    with pytest.raises(sw.ComputationError, match="blew up"):
        energies(cfl_step(mild))


def test_friction_on_a_wall_that_slips_gives_navier_s_profile_and_takes_the_drag(tmp_path):
    """ν u'' = −f, with ν u' = β u at the floor. The floor then bears all of the force f."""
    friction = term(lambda flow, v: -2 * ufl.inner(flow.velocity, v) * flow.ds("floor"))
    sides = OPEN | {"Floor": SLIP | {"forces": True}}
    case = duct(tmp_path, boundaries=sides, terms=[PUSH, friction], reynolds=1)
    linear = linearized(case)
    y = linear.domain.space.points[:, 1]
    right = np.outer(0.5 + y - y**2 / 2, [1, 0]).ravel()
    assert relative(linear.steady.velocity, right) < 1e-9
    assert forces(case)[0] == pytest.approx(2 * 3)
    with pytest.raises(sw.InputError, match=r"sensors.1: a term acts on Floor"):
        linearized(case.updated(sensors=[{"type": "drag"}]))

    # The drag is all that takes momentum from a parallel flow.
    flow = sw.Simulation(linear, 0.01, 0.3 * right)
    momenta = [(flow.step(), flow.momentum[::2].sum())[1] for _ in range(3)]
    loss = -np.dot(momenta, [0.5, -2, 1.5]) / 0.01
    assert flow.drag == pytest.approx(2 * (3 + loss)) and loss > 0.5


@pytest.mark.slow
def test_a_traction_at_the_outflow_raises_the_pressure_in_3d(tmp_path):
    push = term(lambda flow, v: -0.7 * ufl.dot(flow.normal, v) * flow.ds("Outlet"))
    sides = DUCT["boundaries"] | {"Inlet": {"type": "inflow"}, "Walls": SLIP}
    case = sw.load_case(DUCT | {"boundaries": sides}, mesh=given(box()), terms=[push])
    assert sw.Study(case, tmp_path).functions().pressure.x.array == pytest.approx(0.7)


def test_a_very_short_step_is_blamed_on_the_term(tmp_path):
    linear = linearized(duct(tmp_path, boundaries=OPEN, terms=[Landau(c=300)]))
    scales = TimeScales(period=6.0, growth=-1.0, dt=cfl_step(linear))
    assert "nonlinear part of [[terms]]" in small_step_warning(linear, scales, Timing())


@pytest.mark.slow
def test_a_porous_plug_obeys_darcy_and_forchheimer(tmp_path):
    """f = ν u / K + c u² / √K, which u = 0.5 solves."""
    porous = {"type": "porous", "permeability": 0.25, "forchheimer": 1.6}
    everywhere = porous | {"box": ((-1, -1), (4, 2))}
    linear = linearized(duct(tmp_path, boundaries=OPEN, terms=[PUSH, everywhere]))
    assert relative(linear.steady.velocity, along_x(linear, 0.5)) < 1e-9

    disc = duct(tmp_path, terms=[porous | {"at": (1.5, 0.5), "radius": 0.4}])
    linear = linearized(disc)
    pull = linear.domain.equations.residual(along_x(linear, 0.5), 0.1)[::2].sum()
    assert -pull == pytest.approx(np.pi * 0.4**2, rel=0.03)
    assert f"porous over {-100 * pull / 3:.3g}% of the fluid" in said(disc, "fact")


def test_a_porous_region_is_refused_by_name(tmp_path):
    for keys, words in [({}, "either a 'box'"), ({"at": (9, 9), "radius": 1}, "holds no fluid")]:
        with pytest.raises(sw.InputError, match=f"terms.1: .*{words}"):
            meshed(duct(tmp_path, terms=[{"type": "porous", "permeability": 1} | keys]))


def test_a_force_that_moves_nothing_or_meets_no_linear_drag_is_explained(tmp_path):
    with pytest.raises(sw.InputError, match="the pressure balances the force"):
        linearized(duct(tmp_path, boundaries={"Left": WALL, "Right": WALL}, terms=[PUSH]))
    with pytest.raises(sw.ComputationError, match="needs a drag that is linear"):
        linearized(duct(tmp_path, boundaries=OPEN, terms=[PUSH, Cubic()]))


def elsewhere():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (lambda flow, v: None, "must return a UFL form, .* not None"),
        (lambda flow, v: v[0], "without a measure"),
        (lambda flow, v: flow.velocity[0] * flow.dx, "no test function"),
        (lambda flow, v: (v[0] + 1) * flow.dx, "linear in the test function"),
        (lambda flow, v: v[0] ** 2 * flow.dx, "linear in the test function"),
        (lambda flow, v: v * flow.dx, r"Own.form failed in line \d+ of .*test_own_terms.py"),
        (lambda flow, v: np.exp(flow.x[0]) * v[0] * flow.dx, "such as ufl.exp"),
        (lambda flow, v: ufl.TrialFunction(v.ufl_function_space())[0] * v[0] * flow.dx, "trial"),
        (lambda flow, v: v[0] * ufl.ds, "a measure of its own"),
        (lambda flow, v: v[0] * flow.dx(1), "a measure of its own"),
        (lambda flow, v: v("+")[0] * ufl.dS, "a measure of its own"),
        (lambda flow, v: v[0] * flow.ds("Rihgt"), "has no 'Rihgt'"),
        (lambda flow, v: v[0] * flow.ds("Lid"), "acts on Lid, where the velocity is prescribed"),
        (lambda flow, v: flow.temperature * v[0] * flow.dx, r"Add \[temperature\]"),
        (lambda flow, v: elsewhere() * v[0] * flow.dx, "of another mesh"),
        (lambda flow, v: flow.constant(np.nan) * v[0] * flow.dx, "finite float64"),
        (lambda flow, v: 1j * v[0] * flow.dx, "omplex"),
        pytest.param(
            lambda flow, v: ufl.sqrt(flow.velocity**2) * v[0] * flow.dx,
            "not finite where the fluid rests",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_form_that_cannot_be_taken_is_refused_by_name(tmp_path, form, words):
    with pytest.raises(sw.InputError, match=f"(?s)terms.2: .*{words}"):
        linearized(duct(tmp_path, terms=[PUSH, term(form)]))


@pytest.mark.slow
def test_a_form_is_known_by_its_signature_its_constants_and_its_coefficients(tmp_path):
    def identity(power=1, rate=1.0, bump=0.0):
        def form(flow, v):
            f = dolfinx.fem.Function(dolfinx.fem.functionspace(flow.mesh, ("DG", 0)))
            f.x.array[:] = 1.0
            f.x.array[0] += bump
            drag = flow.viscosity * flow.constant(rate) * f * flow.velocity[0] ** power
            return -drag * v[0] * flow.dx

        equations = meshed(duct(tmp_path, terms=[term(form)])).domain.equations
        before = equations.terms[0].identity()
        equations.residual(np.zeros(equations.M.size[0]), 0.3)
        assert equations.terms[0].identity() == before
        return str(before)

    others = [identity(power=3), identity(rate=1 + 1e-8), identity(bump=1e-6)]
    assert identity() == identity() and len({identity(), *others}) == 4


@pytest.mark.slow
def test_a_factor_of_zero_leaves_the_plain_flow(tmp_path):
    nothing = term(lambda flow, v: 0.0 * ufl.inner(flow.velocity, v) * flow.dx)
    plain, same = (linearized(duct(tmp_path, terms=terms)) for terms in ([], [nothing]))
    assert relative(same.steady.velocity, plain.steady.velocity) < 1e-12
