"""Terms, the temperature and the time step, on a section and in a mode."""

import json
from contextlib import closing

import numpy as np
import pytest
import ufl
from commands import ROOT, python
from dense_reference import relative
from heated_flows import FROM_BELOW, box, nusselt
from round_flows import (
    AXIS,
    HOSTILE,
    PERIODIC,
    SLIP,
    cylinder,
    figures,
    heated,
    nozzle,
    pipe_eigenvalue,
)
from scipy.special import jn_zeros, jv
from small_flows import WALL, linearized, meshed

import stillwake as sw
from stillwake.core.eigen.nearest import nearest_eigenvalue
from stillwake.core.sparse import multiply
from stillwake.flow.convection import stable_time_step

FORCED = {"prandtl": 2.0}
ROLLS, ONSET = 3.11632, 1707.762


def term(form):
    return type("Own", (sw.Term,), {"__module__": __name__, "form": lambda _, *a: form(*a)})()


def eigenvalue(case, guess):
    with closing(linearized(case)) as linear:
        return nearest_eigenvalue(linear.fluid, guess)


def onset(case, guess):
    """The Rayleigh number, by a secant through the growth rates at two near the guess."""
    numbers = guess * np.array([0.99, 1.01])
    rates = [eigenvalue(case.updated({"temperature.rayleigh": n}), 0.01).real for n in numbers]
    return np.interp(0.0, rates, numbers, np.nan, np.nan)


class Everything(sw.Term):
    """It is nonlinear in the gradients, and has derivatives of products with the test function."""

    def form(self, flow, v):
        u, theta = flow.velocity, flow.temperature
        strain, slope = ufl.sym(flow.grad(u)), flow.grad(theta)
        density = ufl.inner(strain, strain) * ufl.inner(strain, flow.grad(v))
        density += ufl.inner(flow.convected(v, u), u) + flow.div(theta * v) * ufl.inner(u, u)
        density += ufl.inner(slope, slope) * ufl.inner(slope, flow.grad(flow.temperature_test))
        return density * flow.dx(degree=10)


def everything_in_3d(w, test, points, h=1e-4):
    """The same density, of two functions from Cartesian points to rows (u, θ)."""

    def grad(f):
        return np.stack([f(points + step) - f(points - step) for step in h * np.eye(3)], 2) / 2 / h

    u, G, T = w(points)[:, :3], grad(w), grad(test)
    strain, slope = (G[:, :3] + G[:, :3].transpose(0, 2, 1)) / 2, G[:, 3]
    spread = np.einsum("kii->k", grad(lambda x: w(x)[:, 3:] * test(x)[:, :3]))
    return (
        np.sum(strain**2, (1, 2)) * np.sum(strain * T[:, :3], (1, 2))
        + np.einsum("kij,kj,ki->k", T[:, :3], u, u)
        + spread * np.sum(u**2, 1)
        + np.sum(slope**2, 1) * np.sum(slope * T[:, 3], 1)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("is_round", "k"), [(True, 0), (True, 2), (False, 1.5)])
def test_a_term_s_jacobian_is_that_of_its_integral_in_three_dimensions(is_round, k):
    base, change, test = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 6, 4))
    base[:, 2] = 0.0

    def amplitudes(coefficients, x, y):
        return np.column_stack([x**0, x, y, x * x, x * y, y * y]) @ coefficients

    def solid(coefficients, k):
        def field(points):
            x, y, z = points.T
            y, phi = (np.hypot(y, z), np.arctan2(z, y)) if is_round else (y, z)
            c, s = np.cos(k * phi), np.sin(k * phi)
            u, v, w, theta = amplitudes(coefficients, x, y).T * [c, c, s, c]
            across = (v + 1j * w) * np.exp(1j * phi * is_round)
            return np.column_stack([u, across.real, across.imag, theta])

        return field

    places, weights = np.polynomial.legendre.leggauss(8)
    turn = np.arange(7) / 7 * 2 * np.pi / (1 if is_round else k)
    x, y, phi = (g.ravel() for g in np.meshgrid((places + 1) / 2, (places + 3) / 2, turn))
    points = np.c_[x, y * np.cos(phi), y * np.sin(phi)] if is_round else np.c_[x, y, phi]
    volumes = np.repeat(np.outer(weights, weights) / 28, 7) * (2 * np.pi * y if is_round else 2)
    # The derivative by a complex step would not pass through the complex turn above.
    ahead, behind = (
        everything_in_3d(
            lambda x, e=e: solid(base, 0)(x) + e * solid(change, k)(x), solid(test, k), points
        )
        for e in (1e-4, -1e-4)
    )

    def tested(terms):
        flow = {"axisymmetric": is_round, "wavenumber": k}
        case = cylinder({}, 1.0, (1.0, 2.0), (2, 2), flow=flow, temperature=FORCED, terms=terms)
        domain = meshed(case).domain
        kept = [0, 1, 2, 3] if k else [0, 1, 3]
        U, w, v = (amplitudes(c[:, kept], *domain.space.points.T) for c in (base, change, test))
        return v.ravel() @ multiply(domain.equations.jacobian(U.ravel(), 1.0), w.ravel())

    exact = volumes @ (ahead - behind) / 2e-4
    assert tested([Everything()]) - tested([]) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("form", "flow", "words"),
    [
        (lambda f, v: ufl.div(f.velocity) * f.div(v) * f.dx, {}, "use flow.grad"),
        (lambda f, v: f.div(f.velocity.dx(1)) * v[0] * f.dx, {}, "use flow.grad"),
        (lambda f, v: f.grad(f.grad(v))[0, 0, 0] * f.dx, {}, "Integrate by parts"),
        (lambda f, v: v[2] * f.dx, {}, "two components and no swirl"),
        (lambda f, v: v[0] * f.ds("Inner"), {}, "on the axis Inner, which has no area"),
    ],
)
def test_a_form_that_knows_only_the_plane_is_refused(form, flow, words):
    with pytest.raises(sw.InputError, match=f"(?s)terms.1: .*{words}"):
        _ = meshed(cylinder(terms=[term(form)], flow=flow)).domain.equations


@pytest.mark.slow
def test_a_manufactured_vortex_ring_converges_at_third_order():
    """Its source is written out in cylindrical coordinates, by derivatives of the place alone."""

    def exact(x, r, functions):
        return 2 * functions.sin(x) * (1 - 2 * r**2), -functions.cos(x) * (r - r**3)

    def source(flow, v):
        x, r = flow.x
        a, b = exact(x, r, ufl)
        f = [
            a * c.dx(0) + b * c.dx(1) - flow.viscosity * (c.dx(0).dx(0) + (r * c.dx(1)).dx(1) / r)
            for c in (a, b)
        ]
        return (f[0] * v[0] + (f[1] + flow.viscosity * b / r**2) * v[1]) * flow.dx

    side = {"type": "inflow", "velocity": lambda x: np.array(exact(x[0], x[1], np))}
    sides, errors = dict.fromkeys(["Front", "Back", "Outer"], side), []
    for n in (6, 12):
        case = cylinder(sides, cells=(n, n), terms=[term(source)], reynolds=5)
        flow = meshed(case)
        miss = flow.steady_state(case).velocity - np.ravel(
            exact(*flow.base.space.points.T, np), "F"
        )
        errors.append(np.sqrt(miss @ multiply(flow.base.equations.M, miss)))
    assert errors[0] / errors[1] > 7.5
    assert errors[1] < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize("m", [0, 1, 2])
def test_heat_in_a_pipe_decays_by_the_zeros_of_bessel_s_functions_and_a_drag_damps_vortices(m):
    """The heat is far slower than the vortices, which the porous term and the sponge damp alike."""
    everywhere = ((-1, -1), (3, 2))
    terms = [
        {"type": "porous", "permeability": 0.25, "box": everywhere},
        {"type": "sponge", "rate": 3e3, "box": everywhere},
    ]
    sides = PERIODIC | {"Outer": WALL | {"temperature": 1.0}}
    keys = {"flow": {"wavenumber": m}, "temperature": {"prandtl": 100.0}, "reynolds": 1e-3}
    case = cylinder(sides, 0.5, cells=(2, 8), terms=terms, **keys)
    exact = -10 * jn_zeros(m, 1)[0] ** 2
    assert eigenvalue(case, exact).real == pytest.approx(exact, rel=3e-4)
    exact = -1e3 * (jn_zeros(m, 1)[0] ** 2 + 4) - 3e3
    with closing(linearized(case)) as linear:
        mode = np.zeros((len(linear.domain.space.points), linear.domain.space.layout.width))
        mode[:, 0] = jv(m, jn_zeros(m, 1)[0] * linear.domain.space.points[:, 1])
        A, M = linear.jacobian, linear.domain.equations.M
        rate = np.divide(*(mode.ravel() @ multiply(each, mode.ravel()) for each in (A, M)))
    assert rate == pytest.approx(exact, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("m", [0, 1, 2])
def test_pipe_flow_has_the_eigenvalues_of_a_spectral_method(m):
    push = {"type": "force", "value": (4 / 300, 0)}
    keys = {"flow": {"wavenumber": m}, "reynolds": 300, "terms": [push]}
    exact = pipe_eigenvalue(300, m)
    found = eigenvalue(cylinder(PERIODIC, 2 * np.pi, cells=(24, 10), **keys), exact)
    assert found == pytest.approx(exact, abs=5e-4)


def test_a_sphere_conducts_with_a_nusselt_number_of_two():
    def shell(points):
        angles, depths = points.T
        return 0.5 * 1e3 ** depths[:, None] * np.c_[-np.cos(angles), np.sin(angles)].round(15)

    def conducted(inner):
        sides = {"Front": AXIS, "Back": AXIS, "Inner": inner, "Outer": WALL | {"temperature": 0.0}}
        return nusselt(cylinder(sides, np.pi, cells=(32, 24), bend=shell, temperature=FORCED))

    numbers = conducted(WALL | {"temperature": 1.0})
    assert numbers["Inner"] == pytest.approx(2 / (1 - 1e-3), rel=2e-3)
    assert conducted(WALL | {"heat_flux": 3.0})["Outer"] == pytest.approx(-3e-6, rel=1e-9)


@pytest.mark.slow
def test_rolls_set_in_at_rayleigh_s_number_along_the_span_and_around_an_axis(tmp_path):
    sides = FROM_BELOW | {"Left": SLIP, "Right": SLIP}
    layer = box(tmp_path, sides, ONSET, cells=8, width=0.2, flow={"wavenumber": ROLLS})
    assert onset(layer, ONSET) == pytest.approx(ONSET, rel=2e-3)
    # Round rolls fit into a wall that slips where their radial velocity J₁ vanishes.
    dish = heated(jn_zeros(1, 1)[0] / ROLLS, ONSET, SLIP, cells=(10, 10))
    assert onset(dish, ONSET) == pytest.approx(ONSET, rel=2e-3)


@pytest.mark.slow
def test_the_kernel_of_a_time_step_gives_the_remainder_of_the_forms():
    with closing(linearized(nozzle(HOSTILE[0]))) as linear:
        equations, base, space = linear.domain.equations, linear.steady, linear.domain.space
        w = space.unknowns.random(1)[:, 0]
        N, Mw = equations.explicit_terms(base.velocity, base.viscosity)(w)
        assert relative(N, equations.remainder(base.velocity, base.viscosity, w)) < 1e-12
        assert relative(Mw, multiply(equations.M, w)) < 1e-13


def test_the_time_step_goes_by_the_cells_as_they_are_drawn():
    spaces = [meshed(cylinder(radii=(r, r + 1))).base.space for r in (0.0, 100.0)]
    steps = [stable_time_step(space, 1.0, 1e-3) for space in spaces]
    assert steps == pytest.approx([0.55 * (1e-3 * 0.5 * 0.25) ** (1 / 3)] * 2)


@pytest.mark.slow
def test_any_frame_any_units_and_two_ranks_give_the_same(tmp_path):
    usual = figures()
    for frame in HOSTILE[:-1]:
        assert figures(frame) == pytest.approx(usual, rel=1e-6)
    python(ROOT / "tests" / "support" / "round_flows.py", tmp_path, ranks=2)
    assert json.loads((tmp_path / "figures.json").read_text()) == pytest.approx(usual, rel=1e-6)
