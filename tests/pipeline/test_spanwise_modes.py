"""Spanwise modes of planar flows: the span that holds, sweeps over β, and published values."""

import csv
import shutil
from contextlib import closing

import numpy as np
import pytest
import ufl
from commands import DUCT, POST, ROOT, in_process, stillwake
from heated_flows import box
from rig_on_ranks import LAG, keep_trials
from scipy.optimize import brentq
from sections import closed
from small_flows import linearized, meshed
from solid_flows import duct
from spanned_post import post
from stopped_runs import reports

import stillwake as sw
from stillwake.core.eigen.nearest import nearest_eigenvalue
from stillwake.flow.spanwise import spanwise_system
from stillwake.mesh.built_in import step
from stillwake.reporting.overviews.sweep_verdict import sweep_headline
from stillwake.reporting.verdict import headline
from stillwake.sweeps import overview

BETA, RAYLEIGH = "flow.wavenumber", "temperature.rayleigh"
SPAN = {"until": "span", "skip": "report"}


def layer(folder, rayleigh=700):
    """Heated from below between planes that slip, and too narrow for rolls in the mesh's plane."""
    sides = {"Floor": {"type": "slip", "temperature": 0.5}, "Left": {"type": "slip"}}
    sides |= {"Lid": {"type": "slip", "temperature": -0.5}, "Right": {"type": "slip"}}
    return box(folder, sides, rayleigh, cells=5, width=0.5)


def neutral_rayleigh(beta):
    """Rayleigh's solution, with its least value at β = π/√2."""
    return (np.pi**2 + beta**2) ** 3 / beta**2


EDGES = [brentq(lambda beta: neutral_rayleigh(beta) - 700, 2.2, end) for end in (1, 4)]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def rolls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rolls")
    return sw.run(layer(folder), folder / "run", until="span")


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(overview, "report", lambda *_: None)


@pytest.mark.slow
def test_a_flow_that_is_stable_in_the_plane_has_rayleigh_s_band_along_the_span(rolls):
    low, high = EDGES
    assert rolls.spectrum.open_loop[0].real < 0
    assert rolls.span.unstable == [pytest.approx(EDGES, rel=5e-3)]
    assert rolls.span.limit == pytest.approx(np.pi / high, rel=5e-3)
    assert rolls.span.windows[0] == pytest.approx([np.pi / low, 2 * np.pi / high], rel=5e-3)
    assert f"only on a span below {rolls.span.limit:.3g}, or of" in headline(rolls)
    assert "Spanwise modes" in (rolls.folder / "report.html").read_text()


@pytest.mark.slow
def test_a_stopped_search_goes_on_with_two_ranks(rolls, tmp_path):
    case = layer(tmp_path)
    with reports(f"span: β = {rolls.span.wavenumbers[-2]:.4g}"):
        sw.run(case, tmp_path / "run", **SPAN)
    again = tmp_path / "run" / "case.toml", "-o", tmp_path / "run"
    assert "goes on" in stillwake("run", *again, "--until=span", "--skip=report", "-n", 2)
    found = sw.load_result(tmp_path / "run").span
    assert found.unstable == [pytest.approx(rolls.span.unstable[0], rel=1e-6)]
    assert found.eigenvalues == pytest.approx(rolls.span.eigenvalues, abs=1e-7)


@pytest.mark.slow
def test_the_neutral_curve_over_beta_has_rayleigh_s_least_value(tmp_path, no_page):
    asked = {"over": {BETA: [1.2, 2, 3.5]}, "critical_in": RAYLEIGH, "output": tmp_path / "sweep"}
    found = sw.sweep(layer(tmp_path), **asked)
    assert found.critical_value == pytest.approx(27 * np.pi**4 / 4, rel=2e-3)
    assert found.critical_wavenumber == pytest.approx(np.pi / np.sqrt(2), rel=0.025)
    for row in table(found.folder / "neutral.csv"):
        beta, onset = float(row[BETA]), float(row["critical_value"])
        assert onset == pytest.approx(neutral_rayleigh(beta), rel=2e-3)
        assert (row["first"].lower() == "true") == (beta == found.critical_wavenumber)
    assert f"a wavelength of {2 * np.pi / found.critical_wavenumber:.3g}." in sweep_headline(found)


@pytest.mark.slow
def test_the_onsets_in_beta_itself_are_the_edges_of_the_band(tmp_path, no_page):
    asked = {"over": {BETA: [0, 2, 4]}, "critical_in": BETA, "output": tmp_path / "sweep"}
    found = sw.sweep(layer(tmp_path), **asked)
    assert [onset.value for onset in found.onsets] == pytest.approx(EDGES, rel=5e-3)
    assert [onset.unstable for onset in found.onsets] == ["above", "below"]


@pytest.mark.slow
def test_a_sweep_over_m_finds_the_least_stable_on_one_base_flow(tmp_path):
    case = closed(tmp_path, 0).updated(reynolds=1)
    found = sw.sweep(case, [1, 2], over={BETA: [0, 1, 2]}, output=tmp_path / "sweep")
    runs = [sw.load_result(found.folder / point.folder) for point in found.points]
    assert sum("steady" not in (run.copied_from or {}) for run in runs) == 2
    assert [run.wavenumber for run in runs] == [0, 0, 1, 1, 2, 2]
    assert "Only modes with m = 2 were examined" in headline(runs[-1])
    # Axial flow with m = 1 carries no flux, so it is the slowest mode of a closed pipe.
    rows = table(found.folder / "sweep.csv")
    assert [row[BETA] for row in rows if row["least_stable"].lower() == "true"] == ["1", "1"]
    assert "the least stable is m = 1 with" in (found.folder / "report.html").read_text()


@pytest.mark.slow
def test_what_has_no_span_or_no_onset_is_refused_by_name(tmp_path):
    section = closed(tmp_path, 1)
    for number, case in enumerate([section, duct(tmp_path)]):
        with pytest.raises(sw.InputError, match="for a planar flow on a 2D mesh"):
            sw.run(case, tmp_path / f"run{number}", **SPAN)
    with pytest.raises(sw.InputError, match="counts the waves in a turn"):
        sw.sweep(section, critical_in=BETA, output=tmp_path / "sweep")
    sw.run(sw.load_case(DUCT, {BETA: 1}), tmp_path / "mode", controller=LAG, until="controller")
    assert "verify needs the nonlinear flow" in in_process("verify", tmp_path / "mode", status=2)


@pytest.mark.slow
def test_verify_adds_the_span_to_its_stored_trials_and_to_the_header(tmp_path, monkeypatch):
    keep_trials(monkeypatch, slice(1))
    case = sw.load_case(POST, {"control.feedback": "output", "control.capture": "off"})
    assert "`--until span`" in headline(sw.run(case, tmp_path, until="controller"))
    header = sw.export(tmp_path) / "controller.h"
    assert "Only modes that are uniform along the span" in header.read_text()
    assert "`--until span`" in in_process("verify", tmp_path, "--no-span")
    before = sw.load_result(tmp_path)
    after = sw.verify(tmp_path)
    ((low, high),) = after.span.unstable
    assert before.span is None and after.verification == before.verification and low == 0
    assert f"span below {np.pi / high:.3g}." in " ".join(header.read_text().split("\n * "))
    alone = sw.Study(case.updated({BETA: high}), tmp_path / "mode").spectrum.eigenvalues[0]
    assert abs(alone.real) < 1e-4


class Planar(sw.Term):
    def form(self, flow, v):
        return -ufl.inner(ufl.as_vector([0.1 * flow.velocity[0], 0]), v) * flow.dx


@pytest.mark.slow
def test_the_trials_stand_if_a_term_has_no_spanwise_form(tmp_path, monkeypatch, capsys):
    keep_trials(monkeypatch, slice(1))
    sw.run(sw.load_case(DUCT, terms=[Planar()]), tmp_path, controller=LAG, until="controller")
    found = sw.verify(tmp_path, verbose=True)
    assert found.verification.passed == 1 and found.span is None
    assert "along the span were NOT examined. terms.1" in "".join(capsys.readouterr())


@pytest.mark.slow
def test_an_oblique_wave_in_poiseuille_flow_obeys_squire_s_transformation(tmp_path):
    """At α = 0.8, β = 0.6 and Re 12,500, it is 0.8 times Orszag's wave of α = 1 at Re 10,000."""
    for name in ("poiseuille.geo", "poiseuille.toml"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    geometry = tmp_path / "poiseuille.geo"
    geometry.write_text(geometry.read_text().replace("2 * Pi", "2.5 * Pi"))
    oblique = {BETA: 0.6, "reynolds": 12_500, "terms.1.value": [2 / 12_500, 0]}
    case = sw.load_case(tmp_path / "poiseuille.toml", oblique, actuators=[], sensors=[])
    right = 0.8 * (0.00373967 + 0.23752649j)
    with closing(linearized(case)) as linear:
        print(found := nearest_eigenvalue(linear.fluid, right + 1e-3))
    assert found == pytest.approx(right, abs=5e-5)


@pytest.mark.slow
def test_the_cylinder_s_spanwise_modes_at_re_100():
    """The oscillating ones are a separate prototype's. The steady one guards against drift."""
    flow = meshed(case := sw.load_case("cylinder", {"mesh.level": 3}, reynolds=100))
    steady = flow.steady_state(case)
    for beta, values in {0.5: [0.0817 + 0.7479j], 1: [-0.0453 + 0.6833j, 0.0065]}.items():
        with spanwise_system(flow.base, steady, beta) as system:
            print(found := [nearest_eigenvalue(system, value + 0.003) for value in values])
        assert found == pytest.approx(values, abs=0.002)


@pytest.mark.validation
def test_the_step_s_spanwise_onset(tmp_path, monkeypatch):
    """Barkley, Gomes and Henderson (2002) have our Re, but an inlet of one step's height."""
    monkeypatch.setattr(step, "_UPSTREAM", ([-1.0, -0.5, 0.0], [0.5, 0.4, 0.2]))
    case = sw.load_case("step", {"mesh.level": 2}, reynolds=750)
    found = sw.sweep(case, over={BETA: [0.8, 0.9, 1.0]}, critical=True, output=tmp_path)
    print(sweep_headline(found), found.onsets)
    assert found.critical_reynolds == pytest.approx(748, rel=0.02)
    assert 2 * np.pi / found.critical_wavenumber == pytest.approx(6.9, rel=0.05)
    assert not any(onset.frequency for onset in found.onsets)


@pytest.mark.validation
def test_the_span_stage_finds_the_narrow_band_of_the_step(tmp_path):
    """Its long inlet has the onset near Re 713. Unpublished values, which guard against drift."""
    found = sw.run(sw.load_case("step", {"mesh.level": 2}, reynolds=720), tmp_path, **SPAN)
    print(found.span)
    ((low, high),) = found.span.unstable
    assert found.spectrum.open_loop[0].real < 0 and 0.7 < low < 0.88 < high < 1.1


@pytest.mark.validation
def test_a_planar_design_holds_on_a_shorter_span_and_not_on_a_longer(tmp_path):
    design = sw.Study(post(tmp_path), tmp_path / "planar")
    assert design.run("simulate", skip="reduce").simulation.stabilised
    print(limit := sw.verify(tmp_path / "planar", refine=False).span.limit)
    assert 4.0 < limit < 7.5
    for span in (4.0, 7.5):
        asked = {"controller": design.controller, "until": "simulate", "skip": "reduce"}
        solid = sw.run(post(tmp_path, span), tmp_path / f"solid-{span}", **asked)
        mode = sw.Study(design.case.updated({BETA: np.pi / span}), tmp_path / "mode")
        right, run = mode.spectrum.eigenvalues[0], solid.simulation
        print(span, right, solid.closed_loop[0], run.energy_final / run.energy_at_switch_on)
        assert run.verdict == ("stabilised" if span < limit else "not stabilised")
        assert (solid.closed_loop[0].real < 0) == (right.real < 0) == (span < limit)
        # The four layers of those runs leave errors of up to 0.02 in these eigenvalues.
        with closing(linearized(post(tmp_path, span, layers=8))) as linear:
            print(finer := nearest_eigenvalue(linear.fluid, right))
        assert finer == pytest.approx(right, abs=0.01)
