"""The linear stages in the modes of a pipe, and in the spanwise ones of a channel."""

import json

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from compiled_controller import CompiledController
from section_devices import instrumented
from sections import CREEPING, closed

import stillwake as sw


@pytest.mark.slow
def test_the_optimal_gains_of_a_creeping_flow_are_those_of_a_self_adjoint_operator(tmp_path):
    """It is self-adjoint only in the energy that has the radius and all three velocities."""
    time = 0.1 * CREEPING
    case = closed(tmp_path, 1).updated({"resolvent.omega": 0, "growth.times": time})
    result = sw.run(case, tmp_path / "run", until="spectrum")
    for stage in ("resolvent", "growth"):
        result = sw.run(case, result.folder, until=stage, skip="report")
    rate = -result.spectrum.open_loop[0].real
    assert result.resolvent.gain == pytest.approx(1 / rate, rel=1e-4)
    assert result.growth.gain == pytest.approx(np.exp(-2 * rate * time), rel=1e-3)
    core, rim = [[0, 0], [2, 0.4]], [[1, 0.6], [3, 1]]
    there, back = (
        sw.run(
            case.updated({"resolvent.forcing": first, "resolvent.response": second}),
            tmp_path / "run",
            until="resolvent",
            skip="report",
        ).resolvent.gain
        for first, second in ((core, rim), (rim, core))
    )
    assert there == pytest.approx(back, rel=1e-3) and there < 0.5 / rate


@pytest.mark.slow
@pytest.mark.parametrize(("axisymmetric", "wavenumber"), [(True, 1), (False, 2.5)])
def test_a_design_reaches_dolfinx_and_the_c_code(tmp_path, axisymmetric, wavenumber):
    case = instrumented(tmp_path, axisymmetric, wavenumber)
    study = sw.Study(case, tmp_path / "run")
    result = study.run()
    assert result.controller and result.reduction.error < 1e-3 and result.simulation is None

    fields = study.functions()
    assert np.abs(fields.base_flow.x.array.reshape(-1, 3)).max(axis=0) == pytest.approx([1, 0, 0])
    w = dolfinx.fem.Function(fields.V)
    w.x.array[:] = fields.modes[0].x.array.real
    weight = np.pi * ufl.SpatialCoordinate(fields.V.mesh)[1] if axisymmetric else 1.0
    form = dolfinx.fem.form(weight * ufl.inner(fields.gain[0], w) * ufl.dx)
    action = study.gain[0] @ study.spectrum.modes[:, 0].real
    assert dolfinx.fem.assemble_scalar(form) == pytest.approx(action, rel=1e-6)
    with pytest.raises(sw.InputError, match=r"Give a space of \(3,\)"):
        study.functions(dolfinx.fem.functionspace(fields.V.mesh, ("Lagrange", 2, (2,))))

    directory = sw.export(result.folder)
    described = json.loads((directory / "controller.json").read_text())
    assert (described["wavenumber"], "axis" in described) == (wavenumber, axisymmetric)
    assert [sensor["base_reading"] for sensor in described["sensors"]] == [0, 0, 0]
    (wall,) = described["actuators"][0]["walls"]
    # A parabola of width 1, times the integral of the cosine's positive half, or its mean.
    blown = 2 / 3 * (2 if axisymmetric else 1 / np.pi)
    assert [wall["flux_in"], wall["flux_out"]] == pytest.approx([blown] * 2)
    assert np.shape(wall["velocity"]) == (len(wall["points"]), 3)
    assert f"acts as cos({wavenumber:g} " in (directory / "controller.h").read_text()
    code = CompiledController(directory)
    assert not code([0, 0, 0]).any() and [code([1, 1, 1]) for _ in range(3)][-1].all()


@pytest.mark.slow
def test_a_mode_s_controller_is_tuned_against_noise(tmp_path):
    changes = {"control.feedback": "robust", "control.order": 3, "envelope.reynolds": [20, 20]}
    case = instrumented(tmp_path, True, 1).updated(changes, objectives=[{"type": "energy"}])
    assert sw.run(case, tmp_path / "run", until="controller").robust.attenuation > 1.01


@pytest.mark.slow
def test_devices_are_placed_on_a_section(tmp_path):
    case = instrumented(tmp_path, True, 1)
    case = case.updated(
        {"placement.allow": {"devices": "sensors", "box": [[0.5, 0], [2, 0.01]]}},
        actuators=case.actuators[:1],
        sensors=case.sensors[:1],
    )
    sw.place(case, tmp_path / "run")
    placed = sw.load_case(tmp_path / "run" / "placed.toml")
    start, end = placed.actuators[0].between
    assert abs(end[0] - start[0]) == pytest.approx(1, rel=1e-3)
    assert 0 <= placed.sensors[0].at[1] <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("feedback", "stage"), [("state", "gain"), ("none", "reduce")])
def test_sensors_that_all_read_zero_are_refused_after_the_spectrum(tmp_path, feedback, stage):
    case = instrumented(tmp_path, True, 2)
    case = case.updated({"control.feedback": feedback}, sensors=case.sensors[:1])
    with pytest.raises(sw.InputError, match=r"All \[\[sensors\]\] read zero by symmetry .* m = 2"):
        sw.run(case, tmp_path / "run", until=stage)
    assert sw.load_result(tmp_path / "run").spectrum.open_loop
