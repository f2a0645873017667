"""The figures of docs/validation.md. With -s, each test prints what it measured."""

from contextlib import closing

import numpy as np
import pytest
from commands import ROOT
from replay import replay
from small_flows import forces, linearized

import stillwake as sw
from stillwake.core.eigen.nearest import nearest_eigenvalue
from stillwake.core.sparse import multiply
from stillwake.simulation.history import cycle_starts, peak


def study(folder, name, level, reynolds, changes=None):
    return sw.Study(
        sw.load_case(name, changes, reynolds=reynolds).updated({"mesh.level": level}), folder
    )


@pytest.mark.parametrize(
    ("name", "reynolds", "eigenvalue", "omega", "size"),
    [
        ("channel", 400, 0.5518 + 4.3040j, 3.0, 0.5819),
        ("cylinder", 100, 0.132643 + 0.770015j, 0.5, 0.2853),
    ],
)
@pytest.mark.slow
def test_eigenvalue_and_response(tmp_path, name, reynolds, eigenvalue, omega, size):
    """The cylinder's eigenvalue is FlowControl's. The unpublished rest guard against drift."""
    flow = study(tmp_path, name, 3, reynolds)
    found = (
        flow.spectrum.eigenvalues[0],
        np.linalg.norm(sw.frequency_response(flow.system, omega)[0], 2),
    )
    print(name, *found)
    assert found[0].real == pytest.approx(eigenvalue.real, rel=5e-3)
    assert found[0].imag == pytest.approx(eigenvalue.imag, rel=5e-3)
    assert found[1] == pytest.approx(size, rel=2e-2)


@pytest.mark.parametrize(("name", "onset"), [("channel", 216.1), ("cylinder", 46.0)])
@pytest.mark.validation
def test_critical_reynolds(tmp_path, name, onset):
    """Unpublished values, which guard against drift."""
    found = sw.sweep(sw.load_case(name, {"mesh.level": 3}), critical=True, output=tmp_path)
    print(name, found.critical_reynolds)
    assert found.critical_reynolds == pytest.approx(onset, rel=1e-2)


@pytest.mark.slow
def test_the_step_s_optimal_gains(tmp_path):
    """The growth is Blackburn, Barkley and Sherwin's. The harmonic gain guards against drift."""
    system = study(tmp_path, "step", 3, 500).system
    growth = sw.transient_growth(system, np.arange(55.0, 62.0))
    (harmonic,) = sw.resolvent(system, 0.47).gains
    print(growth.gains, harmonic)
    assert growth.gains.max() == pytest.approx(63_152, rel=0.01)
    assert growth.times[growth.gains.argmax()] == pytest.approx(57.9, abs=1)
    assert harmonic == pytest.approx(6_960, rel=0.01)


@pytest.mark.parametrize(("onset", "omega"), [(212.6, 0.0), (280.7, 0.70)])
@pytest.mark.slow
def test_the_sphere_s_onsets_on_its_section(onset, omega):
    """The mode changes its stability within 0.3% of the published Reynolds number."""
    numbers, values = onset * np.array([0.997, 1.003]), []
    for reynolds in numbers:
        with closing(linearized(sw.load_case("sphere-section", reynolds=reynolds))) as linear:
            values.append(nearest_eigenvalue(linear.fluid, 0.003 + 1j * omega))
    rates, frequencies = np.real(values), np.imag(values)
    print(np.interp(0, rates, numbers), np.interp(0, rates, frequencies))
    assert rates[0] < 0 < rates[1]
    assert frequencies == pytest.approx([omega] * 2, rel=0.01, abs=1e-9)


@pytest.mark.parametrize(("reynolds", "published"), [(100, 1.085), (200, 0.768)])
@pytest.mark.slow
def test_the_sphere_s_drag_on_its_section(reynolds, published):
    drag, _ = forces(sw.load_case("sphere-section", {"flow.wavenumber": 0}, reynolds=reynolds))
    print(reynolds, drag)
    assert drag == pytest.approx(published, rel=0.01)


def periodic_peaks(flow, periods):
    """The largest drag and lift of the last of these periods, and the Strouhal number."""
    rows = []
    while flow.t < 0.33 * periods:
        flow.step()
        rows.append((flow.t, flow.drag, flow.lift))
    t, drag, lift = np.array(rows).T
    start, end = cycle_starts(t, lift)[-2:]
    last = (t >= start) & (t < end)
    return np.array([peak(drag[last]), peak(lift[last]), 0.1 / (end - start)])


def carried_over(coarse, fine):
    """One flow's perturbation on the mesh of another, made divergence-free there."""
    from dolfinx import fem

    source, target = (fem.Function(flow.linear.domain.space.V) for flow in (coarse, fine))
    source.x.array[:] = coarse.deviation
    domain = fine.linear.domain
    cells = np.arange(len(domain.space.cell_points), dtype=np.int32)
    places = fem.create_interpolation_data(
        target.function_space, source.function_space, cells, 1e-4
    )
    target.interpolate_nonmatching(source, cells, places)
    return (
        domain.P @ domain.mass.solve(multiply(domain.M, domain.P.T @ target.x.array[:, None]))[:, 0]
    )


@pytest.mark.validation
def test_dfg_2d2_settles_at_featflows_lift(tmp_path):
    """Each refinement, in time and then in space, goes on from the limit cycle of the last."""
    flow = study(tmp_path / "2", "dfg", 2, 100).simulation(dt=0.001, disturbance=0.5)
    peaks = [periodic_peaks(flow, 26)]
    print(2, 0.001, peaks[0])
    for level in (2, 3, 4, 5):
        finer = study(tmp_path / str(level), "dfg", level, 100).simulation(dt=0.0005)
        finer.start_from(carried_over(flow, finer))
        flow.close()
        peaks.append(periodic_peaks(flow := finer, 10))
        print(level, 0.0005, peaks[-1], flush=True)
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-3)
    assert peaks[-1] == pytest.approx(peaks[-2], rel=1e-3)
    drag, lift, strouhal = peaks[-1]
    assert lift == pytest.approx(0.986, abs=1e-3)
    assert 3.22 <= drag <= 3.24 and 0.295 <= strouhal <= 0.305


@pytest.mark.parametrize(
    ("method", "reynolds", "weight"),
    [
        *(("ebara", reynolds, 1) for reynolds in (300, 400, 500)),
        *(("rational", reynolds, w) for reynolds in (50, 216, 400, 600) for w in (1e-4, 1, 1e4)),
    ],
)
@pytest.mark.validation
def test_the_gain_converges_with_no_tuning(tmp_path, method, reynolds, weight):
    changes = {"control.method": method, "control.input_weight": weight}
    result = study(tmp_path, "channel", 1, reynolds, changes).run("gain")
    print(reynolds, weight, result.riccati, result.closed_loop[0])
    assert result.riccati.residual <= 1e-8 and result.closed_loop[0].real < 0


@pytest.mark.parametrize(
    "case",
    [
        pytest.param("channel", marks=pytest.mark.slow),
        pytest.param("cylinder", marks=pytest.mark.validation),
        pytest.param(
            ROOT / "examples" / "pinball.toml", marks=pytest.mark.validation, id="pinball"
        ),
    ],
)
def test_developed_shedding_is_stabilised(tmp_path, case):
    run = sw.run(case, tmp_path).simulation
    print(run)
    assert run.strouhal is not None and run.energy_final < 1e-6 * run.energy_at_switch_on


BOLD = {"control.input_weight": 0.1, "control.limit": 1}
SENSORS = {"control.feedback": "output"}
CAPTURED = {
    "dfg": ("dfg", {}),
    "dfg-sensors": ("dfg", SENSORS),
    "channel-600": ("channel", {"reynolds": 600}),
    **{f"cylinder-{re}": ("cylinder", BOLD | {"reynolds": re}) for re in (100, 120, 150)},
    "cylinder-100-sensors": (
        "cylinder",
        BOLD | SENSORS | {"reynolds": 100, "control.sensor_weight": 0.01},
    ),
    "pinball-50": (ROOT / "examples" / "pinball.toml", {"reynolds": 50, "control.limit": 2}),
    "tilted": (ROOT / "examples" / "tilted.toml", {}),
}


@pytest.mark.parametrize("name", CAPTURED)
@pytest.mark.validation
def test_gain_scheduling_stabilises_what_one_controller_cannot(tmp_path, name):
    """The run's own replay is one phase. With the state, the file is run from two more."""
    flow = sw.Study(sw.load_case(*CAPTURED[name]), tmp_path)
    result = flow.run("simulate")
    print(result.capture, result.simulation)
    assert result.capture.steady_law_verdict == "not stabilised" and result.simulation.stabilised
    for phase in (0.25, 0.7) if flow.case.control.feedback == "state" else ():
        assert replay(tmp_path / "capture.mat", flow.simulation(phase=phase)) <= 1e-6
    if name == "dfg":
        for factor in (0.95, 1.05):
            other = sw.Study(flow.case.updated(reynolds=100 / factor), tmp_path / str(factor))
            assert replay(tmp_path / "capture.mat", other.simulation(phase=0.5)) <= 1e-6


@pytest.mark.validation
def test_wall_taps_and_lift_alone_stabilise_dfg(tmp_path):
    run = sw.run(ROOT / "examples" / "taps.toml", tmp_path, until="simulate").simulation
    print(run)
    assert run.strouhal is not None and run.stabilised


@pytest.mark.parametrize("reynolds", [300, 400])
@pytest.mark.validation
def test_output_feedback_stabilises_a_small_disturbance(tmp_path, reynolds):
    changes = {"control.feedback": "output", "simulation.switch_on": 0}
    result = study(tmp_path, "channel", 2, reynolds, changes).run("simulate")
    print(result.controller, result.simulation)
    assert result.controller.order <= 30 and result.closed_loop[0].real < 0
    assert result.simulation.energy_final < 1e-6 * result.simulation.energy_peak


@pytest.mark.parametrize("reynolds", [300, 400])
@pytest.mark.validation
def test_output_feedback_stabilises_developed_shedding(tmp_path, reynolds):
    changes = {"control.feedback": "output"}
    run = study(tmp_path, "channel", 2, reynolds, changes).run("simulate").simulation
    print(run)
    assert run.strouhal is not None and run.energy_final < 1e-6 * run.energy_at_switch_on


@pytest.mark.slow
def test_the_open_cavity_has_the_published_unstable_pairs(tmp_path):
    """FlowControl's values, on its own mesh. A mesh moves all growth rates by like amounts."""
    published = np.array([0.889 + 10.899j, 0.727 + 13.800j, 0.461 + 7.881j, 0.0318 + 16.726j])
    spectrum = sw.Study(ROOT / "examples" / "cavity.toml", tmp_path).spectrum
    found = spectrum.eigenvalues[spectrum.unstable]
    print(found)
    assert found.imag == pytest.approx(published.imag, rel=2e-3)
    assert found.real == pytest.approx(published.real, abs=0.015)


@pytest.mark.parametrize(("name", "order"), [("dfg", 16), ("channel", 20)])
@pytest.mark.validation
def test_one_robust_controller_holds_in_every_trial(tmp_path, name, order):
    result = sw.run(sw.load_case(name, {"control.feedback": "robust"}), tmp_path, skip="reduce")
    found = sw.verify(tmp_path, refine=name == "dfg").verification
    print(name, result.controller.order, result.robust, [row.periods for row in found.rows])
    assert result.controller.order <= order and found.passed == found.trials


@pytest.mark.validation
def test_one_robust_controller_holds_the_channel_at_re_600(tmp_path):
    """A controller can pass its trials here while its loop grows in continuous time."""
    nominal = {"reynolds": [600, 600], "delay": 0, "gain": [1, 1]}
    case = sw.load_case("channel", {"control.feedback": "robust"}, reynolds=600, envelope=nominal)
    result = sw.run(case, tmp_path, until="simulate", skip="reduce")
    print(result.controller, result.robust)
    assert result.closed_loop[0].real < 0 and result.simulation.stabilised


@pytest.mark.validation
def test_dfg_s_robust_controller_keeps_its_load_below_one_and_a_half(tmp_path):
    case = sw.load_case("dfg", {"control.feedback": "robust", "envelope.load_ratio": 1.5})
    result = sw.run(case, tmp_path, skip="reduce")
    print(result.controller.order, result.robust, result.simulation)
    assert result.simulation.stabilised and result.simulation.load_ratio <= 1.5
    assert 1 <= result.robust.largest_load_ratio <= 1.5


@pytest.mark.validation
def test_the_step_s_noise_is_attenuated(tmp_path):
    result = sw.run("step", tmp_path)
    run = result.simulation
    print(run)
    assert result.controller.order <= 12 and run.free_rms == pytest.approx(0.01, rel=0.2)
    assert 100 < run.attenuation == pytest.approx(run.predicted_attenuation, rel=0.2)
