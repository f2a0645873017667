"""A term or a further field reaches the base flow, the linear system and the simulation."""

import json
from contextlib import closing

import numpy as np
import pytest
import solid_flows
import ufl
from commands import DUCT, POST, ROOT, python
from dense_reference import relative
from small_flows import BODY, OUTFLOW, duct, forces, linearized, meshed, said
from solid_flows import SLIP
from terms_on_ranks import SPONGE, Cubic, damped, figures
from twins_on_ranks import DEVICES

import stillwake as sw
from stillwake.case import meshed_flow
from stillwake.core.sparse import multiply, own_rows
from stillwake.flow.convection import Convection
from stillwake.flow.layout import NodeLayout
from stillwake.flow.terms.term import Term

ALL = {"type": "sponge", "box": ((0, 0), (3, 1)), "rate": 0.9}
PLUG = {"Left": {"type": "inflow"}, "Floor": SLIP, "Lid": SLIP}


def test_a_sponge_alone_drives_brinkman_s_flow_and_its_drag(tmp_path):
    """ν u'' = σ (u − 1) between two walls, with k² = σ / ν = 9."""
    sides = {"Left": OUTFLOW, "Floor": BODY}
    case = duct(tmp_path, boundaries=sides, terms=[ALL], reynolds=10).updated({"mesh.refine": 1})
    linear = linearized(case)
    space = linear.domain.space
    u = 1 - np.cosh(3 * (space.points[:, 1] - 0.5)) / np.cosh(1.5)
    assert relative(space.velocities(linear.steady.velocity), np.outer(u, [1, 0])) < 1e-3
    assert forces(case)[0] == pytest.approx(2 * 0.1 * 3 * np.tanh(1.5) * 3, rel=1e-4)
    with pytest.raises(sw.InputError, match="Nothing drives the flow"):
        meshed(case.updated({"terms.1.velocity": (0, 0)}))


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_pressure_pushes_a_plug_through_the_sponge_s_ramp(tmp_path, dimension):
    """∫ σ dx over a ramp and the rest. The ramp's s² (3 − 2s) has the mean ½."""
    box = (1, -1, -1)[:dimension], (5, 1, 1)[:dimension]
    terms = [ALL | {"box": box, "velocity": (0, 0, 0)[:dimension], "rate": 0.01}]
    if dimension == 2:
        case, length = duct(tmp_path, boundaries=PLUG, terms=terms), 2
    else:
        case, length = solid_flows.duct(tmp_path, SLIP, SLIP, PLUG["Left"], terms=terms), 1
    linear = linearized(case.updated(sensors=[{"type": "pressure", "at": [0.2] * dimension}]))
    found = linear.steady.pressure @ linear.instruments.pressure
    assert found == pytest.approx(0.01 * 0.75 * length, rel=2e-4 if dimension == 2 else 1e-2)


def test_a_uniform_sponge_shifts_the_spectrum_and_damps_the_simulation_by_its_rate(tmp_path):
    """In a turned duct, whose stream is the sponge's velocity by default."""
    terms = [], [ALL | {"box": ((-4, -4), (4, 4))}]
    plain, shifted = (
        linearized(duct(tmp_path, 2.0, boundaries=PLUG, terms=each)) for each in terms
    )
    A, M = own_rows(plain.system.A), own_rows(plain.system.M)
    assert abs(own_rows(shifted.system.A) - (A - 0.9 * M)).max() < 1e-10
    domain = plain.domain
    load = domain.P.T @ domain.space.integrate(lambda x: 1e-6 * np.sin(2 * x[:, ::-1]))
    w = domain.P @ domain.mass.solve(load[:, None])[:, 0]
    flows = [sw.Simulation(each, 0.005, w) for each in (plain, shifted)]
    for _ in range(100):
        sw.step_together(flows)
    assert flows[1].energy / flows[0].energy == pytest.approx(np.exp(-2 * 0.9 * 0.5), rel=1e-3)
    with pytest.raises(sw.InputError, match="another base flow"):
        flows[0].restore(**flows[1].state())


@pytest.mark.parametrize(("terms", "is_kernel"), [([SPONGE], True), ([SPONGE, Cubic()], False)])
def test_a_step_takes_the_whole_remainder(tmp_path, terms, is_kernel):
    linear = linearized(duct(tmp_path, terms=terms))
    equations, U = linear.domain.equations, linear.steady.velocity
    w = linear.domain.space.unknowns.random(1)[:, 0]
    right = equations.residual(U, 0.1) + multiply(linear.jacobian, w)
    right -= equations.residual(U + w, 0.1)
    explicit = equations.explicit_terms(U, 0.1)
    assert isinstance(explicit, Convection) == is_kernel
    assert relative(explicit(w)[0], right) < 1e-12
    assert relative(equations.remainder(U, 0.1, w), right) < 1e-12


def test_a_steady_push_ends_in_the_base_flow_that_newton_finds_with_it(tmp_path):
    class Push(Term):
        def form(self, flow, v):
            r = flow.x - ufl.as_vector([1, 0.5])
            return 3 * ufl.exp(-ufl.inner(r, r) / 0.08) * v[1] * flow.dx

    flow = sw.Simulation(linear := damped(tmp_path), 0.05, 0 * linear.steady.velocity)
    for _ in range(160):
        flow.step([0, 3])
    pushed = duct(tmp_path, terms=[SPONGE, Cubic(), Push()], **DEVICES)
    right = linearized(pushed).steady.velocity - linear.steady.velocity
    assert relative(flow.deviation, right) < 1e-6
    assert flow.drag == pytest.approx(forces(pushed)[0], rel=1e-7)


def test_two_ranks_find_the_same(tmp_path):
    python(ROOT / "tests" / "support" / "terms_on_ranks.py", tmp_path, ranks=2)
    numbers, forms = json.loads((tmp_path / "found.json").read_text())
    right = figures(tmp_path)
    assert numbers == pytest.approx(right[0], rel=1e-8) and forms == right[1]


def test_a_sponge_is_described_or_refused_by_name(tmp_path):
    half = ALL | {"box": ((1.5, 0), (3, 1))}
    assert "terms.1: sponge over 50% of the fluid" in said(duct(tmp_path, terms=[half]), "fact")
    for keys, words in [
        ({"box": ((4, 0), (5, 1))}, "terms.1: its box holds no fluid"),
        ({"velocity": (1, 0, 0)}, "terms.1.velocity: the mesh is 2D"),
        ({"rate": -1}, "terms.1.rate: it should be greater than 0"),
        ({"type": "spunge"}, "terms.1.type: .*Did you mean 'sponge'"),
    ]:
        with pytest.raises(sw.InputError, match=words):
            meshed(duct(tmp_path, terms=[ALL | keys]))


@pytest.mark.slow
def test_a_changed_term_is_another_base_flow_in_a_folder_and_in_a_sweep(tmp_path, monkeypatch):
    case = sw.load_case(DUCT, terms=[SPONGE])
    swept = sw.sweep(case, over={"terms.1.rate": [1, 4]}, until="steady", output=tmp_path / "sweep")
    drags = [
        sw.run(each, tmp_path / "run", until="steady").steady.drag
        for each in (case.updated(terms=[]), *(case.updated({"terms.1.rate": r}) for r in (1, 4)))
    ]
    assert drags[0] == pytest.approx(1.6) and drags[0] < drags[1] < drags[2]
    assert [point.drag for point in swept.points] == pytest.approx(drags[1:])
    assert sw.load_case(tmp_path / "run" / "case.toml").terms[0].rate == 4

    own = case.updated(terms=[Cubic()])
    before = sw.run(own, tmp_path / "run", until="steady").steady.drag
    form = Cubic.form
    monkeypatch.setattr(Cubic, "form", lambda *arguments: 2 * form(*arguments))
    assert sw.run(own, tmp_path / "run", until="steady").steady.drag != pytest.approx(before)


class Dye(Term):
    """The flow carries it, and does not feel it."""

    def form(self, flow, v):
        c, test = flow.scalars["dye"]
        change = flow.x[0] - 20 * c - ufl.dot(flow.velocity, ufl.grad(c))
        return (change * test - 0.1 * ufl.dot(ufl.grad(c), ufl.grad(test))) * flow.dx


@pytest.mark.slow
def test_a_further_field_at_each_node_leaves_the_flow_as_it_is(tmp_path, monkeypatch):
    case = sw.load_case(DUCT, sensors=[{"type": "velocity-y", "at": (1.2, 0.5)}, {"type": "drag"}])

    def found(case, folder):
        study = sw.Study(case, folder)
        result, flow = study.run("simulate"), study.simulation(disturbance=0)
        for _ in range(10):
            flow.step(1 - study.gain @ flow.v)
        return result.sizes.velocity, [result.steady.drag, result.riccati.gain_norm, *flow.y]

    size, plain = found(case, tmp_path / "plain")
    monkeypatch.setattr(meshed_flow, "NodeLayout", lambda d: NodeLayout(d, ("dye",)))
    larger, dyed = found(case.updated(terms=[Dye()]), tmp_path / "dyed")
    assert larger > 1.5 * size and dyed == pytest.approx(plain, rel=1e-4)


@pytest.mark.slow
def test_a_wake_with_a_sponge_is_stilled_and_verified_and_serves_the_gym(tmp_path):
    sponge = {"type": "sponge", "box": ((4, -3), (6, 3)), "rate": 1.0}
    case = sw.load_case(POST, {"control.capture": "off"}, terms=[sponge])
    result = sw.run(case, tmp_path)
    assert result.simulation.verdict == "stabilised"
    plain = sw.run(case.updated(terms=[]), tmp_path / "plain", until="steady")
    assert result.steady.drag != pytest.approx(plain.steady.drag, rel=1e-3)
    envelope = {"reynolds": (90, 90), "gain": (1, 1), "delay": 0}
    checked = sw.verify(tmp_path, envelope=envelope, refine=False, span=False).verification
    assert checked.passed == checked.trials > 0
    with closing(sw.environment(case, tmp_path, periods=12)) as env:
        observation, _ = env.reset(seed=0)
        policy, is_over = env.unwrapped.policy(), False
        while not is_over:
            observation, _, _, is_over, info = env.step(policy(observation))
    assert info["drag"] == pytest.approx(result.steady.drag, rel=1e-3)
