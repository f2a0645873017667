"""Sections of bodies of revolution and spanwise modes, against exact solutions."""

import json
from contextlib import closing

import numpy as np
import pytest
from commands import ROOT, python
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jn_zeros
from sections import AXIS, SLIP, closed, decay_near, decays
from small_flows import WALL, annulus, duct, linearized, meshed

import stillwake as sw
from stillwake.core.sparse import multiply
from stillwake.flow.boundaries.axis import about_axis
from stillwake.flow.boundaries.conditions import Axis, Wall
from stillwake.mesh.boundaries.outline import Curve

ROUND = {"axisymmetric": True}


def pipe(folder, **keys):
    inlet = {"type": "inflow", "velocity": lambda x: np.array([1 - x[1] ** 2, 0 * x[1]])}
    sides = {"Floor": AXIS, "Lid": WALL, "Left": inlet, "Right": {"type": "outflow"}}
    return duct(folder, **{"boundaries": sides, "flow": ROUND, "reynolds": 20} | keys)


def test_pipe_flow_is_exact(tmp_path):
    flow = meshed(case := pipe(tmp_path))
    steady, space = flow.steady_state(case), flow.domain.space
    x, r = space.points.T
    assert np.abs(space.by_node(steady.velocity) - np.c_[1 - r**2, 0 * r]).max() < 1e-10
    at_vertices = x[np.isin(space.nodes.ids, space.vertices.ids)]
    assert steady.pressure == pytest.approx(4 * case.viscosity * (3 - at_vertices), abs=1e-9)
    energy = steady.velocity @ multiply(flow.domain.equations.M, steady.velocity)
    assert energy == pytest.approx(3 * np.pi / 3)
    entering = (flow.domain.flux_weights * steady.velocity)[np.repeat(x == 0, 2)].sum()
    assert entering == pytest.approx(np.pi / 2)


@pytest.mark.parametrize(("m", "angle"), [(1, 0.0), (2, 0.0), (1, 2.0)])
def test_the_stokes_modes_of_a_disc_decay_by_the_zeros_of_bessel_s_functions(tmp_path, m, angle):
    exact = jn_zeros(m + 1, 1)[0] ** 2
    assert decay_near(closed(tmp_path, m, angle=angle), exact) == pytest.approx(exact, rel=2e-3)


def test_a_spanwise_mode_between_plates_decays_by_its_three_wavenumbers(tmp_path):
    exact = np.pi**2 + (np.pi / 3) ** 2 + 2.5**2
    assert decay_near(closed(tmp_path, 2.5, WALL), exact) == pytest.approx(exact, rel=2e-4)


@pytest.mark.slow
def test_two_ranks_find_the_same(tmp_path):
    python(ROOT / "tests" / "support" / "sections.py", tmp_path, ranks=2)
    found = json.loads((tmp_path / "found.json").read_text())
    assert found == pytest.approx(decays(tmp_path), rel=1e-8)


def test_all_wavenumbers_share_one_base_flow_and_have_their_own_spectra(tmp_path):
    case, folder = closed(tmp_path, 0).updated(reynolds=10), tmp_path / "run"
    rates, written = [], []
    for m in (0, 1):
        result = sw.run(case.updated({"flow.wavenumber": m}), folder, until="spectrum")
        rates.append(result.spectrum.open_loop[0].real)
        written.append((folder / "stages" / "steady.npz").stat().st_mtime_ns)
    assert written[0] == written[1] and abs(rates[0] - rates[1]) > 0.1 * abs(rates[0])


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0, 2 * np.pi), st.floats(-50, 50), st.floats(-50, 50), st.floats(-3, 3))
def test_the_axis_is_found_in_any_frame(angle, x, y, exponent):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def edge(start, end):
        points = np.array([start, end, np.add(start, end) / 2]) + np.array([x, y])
        return Curve(np.array([[0, 1, 2]]), 10**exponent * (points @ turn)[None])

    curves = {"axis": edge([0, 0], [3, 0]), "wall": edge([3, 2], [0, 1])}
    system = about_axis(curves, {"axis": Axis(), "wall": Wall()})
    radii = system.radius(curves["wall"].points) / 10**exponent
    assert radii == pytest.approx([2, 1, 1.5], abs=1e-3)


def test_what_is_no_section_is_refused_by_name(tmp_path):
    case = pipe(tmp_path)
    for changes, words in [
        ({"flow.wavenumber": 1.5}, "flow.wavenumber: .* not 1.5"),
        ({"flow.wavenumber": -1}, "flow.wavenumber: .* Give 1"),
        ({"flow.axisymmetric": False}, "Floor.type: an axis needs flow.axisymmetric"),
        ({"boundaries.Floor": SLIP}, "Floor: it lies on the axis"),
        ({"boundaries.Floor.forces": True}, "the axis lies in the fluid"),
        ({"boundaries.Right": AXIS}, "an axis is one straight line"),
        ({"flow.wavenumber": 1, "control.capture": "always"}, "control.capture: .* nonlinear"),
    ]:
        with pytest.raises(sw.InputError, match=words):
            meshed(case.updated(changes))
    with pytest.raises(sw.InputError, match="the mesh crosses its axis, which is y = 0"):
        meshed(annulus(tmp_path).updated({"boundaries.Inner": WALL, "flow.axisymmetric": True}))
    with pytest.raises(sw.InputError, match=r"flow\.wavenumber: .* this mesh is 3D"):
        sw.load_case("sphere", {"flow.wavenumber": 1})


def test_a_mode_has_no_nonlinear_flow(tmp_path, monkeypatch, capsys):
    case = closed(tmp_path, 1).updated({"control.feedback": "none"})
    monkeypatch.setattr("stillwake.study.report", lambda *_: None)
    sw.run(case, tmp_path / "run", verbose=True)
    said = "".join(capsys.readouterr())
    assert "spectrum" in said and "to simulate the free flow" not in said
    for stage in ("shedding", "simulate"):
        with pytest.raises(sw.InputError, match=f"The {stage} stage needs the nonlinear flow"):
            sw.run(case, tmp_path / "run", until=stage)
    with closing(linearized(case)) as linear, pytest.raises(sw.InputError, match="nonlinear"):
        sw.Simulation(linear, 0.1, linear.steady.velocity)
