"""3D runs: a tiny one through all stages, and behind the flag the published values."""

import meshio
import numpy as np
import pytest
import scipy.io
from commands import ROOT, in_process, stillwake
from dense_reference import relative
from solid_flows import BALL, BALL_CASE

import stillwake as sw


@pytest.mark.slow
def test_every_stage_runs_on_two_ranks_and_resumes_as_on_one(tmp_path, many):
    (tmp_path / "ball.geo").write_text(BALL)
    (case := tmp_path / "ball.toml").write_text(BALL_CASE)
    one, more, early = tmp_path / "one", tmp_path / "many", "--set=simulation.end=0.4"
    in_process("run", case, "-o", one, "--until", "simulate", "--skip", "reduce")
    stillwake("run", case, "-o", more, "-n", many, early, "--set=solver.step=iterative")
    assert "goes on from t = 0.4" in in_process("run", case, "-o", more)
    right, found = sw.load_result(one), sw.load_result(more)
    assert found.reduction.error < 1e-4 and found.controller.closed_loop[0].real < 0
    assert dict(found.steady) == pytest.approx(dict(right.steady), abs=1e-9)
    np.testing.assert_allclose(found.spectrum.open_loop, right.spectrum.open_loop, atol=1e-7)
    assert relative(*(scipy.io.loadmat(f / "gain.mat")["K"] for f in (more, one))) < 1e-6
    series = found.timeseries()
    assert list(series)[2:6] == ["drag", "lift", "side_force", "u1"] and series["u2"].any()
    for name, values in right.timeseries().items():
        assert relative(series[name], values) < 1e-5
    page, grid = (more / "report.html").read_text(), meshio.read(more / "fields" / "final.vtu")
    assert "Vortices at switch-on" in page and "at y = 0" in page and "damaged" not in page
    assert grid.cells[0].type == "tetra10" and grid.point_data["velocity_vorticity"].shape[1] == 3


def test_a_3d_level_that_cannot_fit_is_refused_before_it_is_meshed(tmp_path):
    said = in_process(
        "run", "sphere", "--level", 4, "--set=limits.memory_gb=24", "-o", tmp_path, status=2
    )
    assert "need an estimated" in said and not any(tmp_path.iterdir())
    sw.Study(sw.load_case("channel", {"mesh.level": 6, "limits.memory_gb": 24}), tmp_path)


def test_complex_factors_that_cannot_fit_are_refused_before_the_first_solve(tmp_path):
    command = ["run", "sphere", "--level", 0, "--set=limits.memory_gb=1.2", "-o", tmp_path]
    assert "the reduce stage needs" in in_process(*command, status=2)
    assert not list(tmp_path.rglob("*.npz"))
    in_process(*command, "--until", "mesh")


@pytest.mark.validation
@pytest.mark.parametrize("more", [0, 1])
def test_dfg3d(tmp_path, more):
    case = sw.load_case("dfg3d")
    print(
        steady := sw.run(
            case.updated({"mesh.level": case.mesh.level + more}), tmp_path, until="steady"
        ).steady
    )
    assert steady.drag == pytest.approx(6.18533, rel=5e-3)
    assert steady.lift == pytest.approx(0.009401, rel=5e-2)


@pytest.mark.validation
def test_the_sphere_s_drag_and_onset(tmp_path):
    case = sw.load_case("sphere")
    drags = [p.drag for p in sw.sweep(case, [100, 200], until="steady", output=tmp_path).points]
    found = sw.sweep(case, [205, 220], critical=True, until="spectrum", output=tmp_path)
    values = sw.load_result(tmp_path / found.points[1].folder).spectrum.open_loop
    print(drags, found.critical_reynolds, values)
    assert drags == pytest.approx([1.085, 0.768], rel=0.02)
    assert found.critical_reynolds == pytest.approx(212.6, rel=0.03)
    assert values[0].imag == 0 and values[1] == pytest.approx(values[0], rel=1e-6)


@pytest.mark.validation
def test_the_sphere_s_gain_on_100_000_unknowns(tmp_path):
    print(found := sw.run(sw.load_case("sphere", {"mesh.level": 2}), tmp_path, until="gain"))
    assert found.sizes.velocity >= 100_000 and found.riccati.residual <= 1e-8
    assert found.closed_loop[0].real < 0 < found.spectrum.open_loop[1].real


@pytest.mark.validation
def test_the_bent_wake_is_straightened_and_one_patch_cannot_do_it(tmp_path):
    print(stillwake("run", "sphere", "-n", 2, "-o", tmp_path, timeout=3600))
    found = sw.load_result(tmp_path)
    sideways = np.hypot(*(found.timeseries()[name] for name in ("lift", "side_force")))
    assert found.simulation.verdict == "stabilised" and sideways[-1] < 1e-3 * sideways.max() > 4e-5
    case = sw.load_case("sphere")
    with pytest.raises(sw.ComputationError, match="One actuator cannot hold a double mode"):
        sw.run(case.updated(actuators=case.actuators[:1]), tmp_path, until="gain")


@pytest.mark.validation
@pytest.mark.parametrize(("level", "dt"), [(1, 0.04), (2, 0.03)])
def test_the_sphere_sheds_as_published_at_re_300(tmp_path, level, dt):
    free = {"control.feedback": "none", "simulation.dt": dt, "simulation.end": 160}
    case = sw.load_case("sphere", free | {"mesh.level": level}, reynolds=300)
    print(found := sw.run(case, tmp_path, until="simulate", skip=["gain", "reduce"]))
    # Johnson and Patel, 1999.
    assert found.simulation.strouhal == pytest.approx(0.137, rel=0.03)
    assert found.simulation.mean_drag == pytest.approx(0.656, rel=0.03)
    assert not found.resolution.too_coarse


@pytest.mark.validation
def test_the_gain_stills_the_shedding_sphere_in_every_trial(tmp_path):
    bold = {"control.input_weight": 0.1, "control.limit": 1, "simulation.dt": 0.04}
    run = sw.run(sw.load_case("sphere", bold, reynolds=300), tmp_path, skip="reduce").simulation
    assert run.verdict == "stabilised" and run.strouhal and run.mean_drag_controlled < run.mean_drag
    print(trials := sw.verify(tmp_path, refine=False).verification)
    assert trials.passed == trials.trials == 13


@pytest.mark.validation
def test_two_probes_still_the_shedding_sphere(tmp_path):
    print(found := sw.run(ROOT / "examples" / "sphere.toml", tmp_path, skip="reduce"))
    assert found.simulation.verdict == "stabilised" and found.simulation.strouhal
    assert found.controller.order <= 30 and found.capture is None


@pytest.mark.validation
def test_an_extruded_flow_has_the_drag_and_the_eigenvalue_of_its_section(tmp_path):
    section = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.2, 0.41}; Disk(2) = {0.2, 0.2, 0, 0.05};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Field[1] = MathEval;
Field[1].F = "Min(0.012 + 0.1 * Abs(Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05), 0.07)";
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
"""
    inlet, wall = {"type": "inflow", "profile": "parabolic", "speed": 1.5}, {"type": "wall"}
    sides = {"Inlet": inlet, "Outlet": {"type": "outflow"}, "Floor": wall, "Lid": wall}
    sides["Body"] = wall | {"forces": True}
    boxes = ("0, 0, 0, 0.41", "2.2, 0, 2.2, 0.41", "0, 0, 2.2, 0", "0, 0.41, 2.2, 0.41")
    found = []
    for kind, region in (("Curve", "Surface"), ("Surface", "Volume")):
        script, flow = section, {"length": 0.1}
        if region == "Volume":
            script += "top() = Extrude {0, 0, 0.02} { Surface{3}; Layers{1}; };\n"
            script += 'Physical Surface("Ends") = {3, top(0)};\n'
            sides["Ends"], flow["force_area"] = {"type": "slip"}, 0.1 * 0.02
        for name, box in zip(sides, (*boxes, "0.15, 0.15, 0.25, 0.25"), strict=False):
            x, y, X, Y = np.array(box.split(","), float) + 1e-3 * np.array([-1, -1, 1, 1])
            script += (
                f'Physical {kind}("{name}") = {kind} In BoundingBox{{{x}, {y}, -1, {X}, {Y}, 1}};\n'
            )
        (path := tmp_path / f"{region}.geo").write_text(
            f"{script}Physical {region}(9) = {region}{{:}};\n"
        )
        case = sw.Case(reynolds=70, mesh={"file": path}, boundaries=sides, flow=flow)
        result = sw.run(case, tmp_path / region, until="spectrum")
        found.append((result.steady.drag, result.spectrum.open_loop[0]))
    print(found)
    assert found[1] == pytest.approx(found[0], rel=5e-3)
