"""The export for OpenFOAM, in pimpleFoam."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from commands import ROOT, in_process
from compiled_controller import CompiledController
from openfoam_case import CENTRE, Channel, listed, openfoam_environment

import stillwake as sw

ROBUST = ROOT / "tests" / "data" / "dfg-robust.mat"
"""What the robust design of `dfg` gave. It is stored, since rounding steers that design."""
SLOTS = [{"boundary": "Body", "angles": angles} for angles in ([40, 100], [-110, -70])]
DEVICES = {
    "actuators": [
        {"type": "slot", **SLOTS[0], "lag": 0.02, "label": 'a "jet" */ }; #error $x \\'},
        {"type": "slot-pair", "blowing": SLOTS[1], "suction": SLOTS[0], "lag": 0.01},
        {"type": "rotation", "boundary": "Body"},
    ],
    "sensors": [
        {"type": "velocity-x", "at": [0.33, 0.23]},
        {"type": "velocity-y", "at": [0.4, 0.2]},
        {"type": "pressure", "at": [0.15, 0.2]},
    ],
}
SAMPLE_TIME, DELAY, SWITCH_ON = 0.005, 0.007, 0.0313


def entries(prefix, settings):
    """As the manual has them."""
    return f"""
        #include "<case>/{prefix}-openfoam/entries"
        libs (${prefix}Library);
        {prefix}Feedback {{ {settings} }}"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return openfoam_environment(tmp_path_factory.mktemp("conda"))


@pytest.fixture(scope="module")
def built(environment, tmp_path_factory):
    """A coarse case, with the library of an arbitrary controller that has every device."""
    folder = tmp_path_factory.mktemp("openfoam")
    draw = np.random.default_rng(0).standard_normal
    law = sw.Controller(
        draw((2, 2)) - 30 * np.eye(2), draw((2, 3)), draw((3, 2)), 0.1 * draw((3, 3))
    )
    changes = {"mesh.level": 1, "control.delay": DELAY, "control.ramp": 0.02}
    case = sw.load_case("dfg", changes | {"control.sample_time": SAMPLE_TIME}, **DEVICES)
    sw.run(case, folder / "run", controller=law, until="controller")
    channel = Channel(folder / "case", environment, fineness=0.45)
    sw.export(folder / "run", channel.folder, format="openfoam", prefix="rig")
    channel.call("wmake", "libso", "rig-openfoam")
    return channel


def started(built, folder, **changes):
    channel = replace(built, folder=folder, **changes)
    shutil.copytree(built.folder / "rig-openfoam", folder / "rig-openfoam", symlinks=True)
    channel.set_up("rigFeedback")
    return channel


def run_to(channel, end, dt, settings=f"switchOn {SWITCH_ON};", more="", **options):
    channel.control(end, dt, entries("rig", settings) + more, tolerance=1e-12)
    return channel.call("pimpleFoam", **options)


def signals(channel):
    """The times, the readings, the commands and the actions."""
    return np.hsplit(channel.table("rigFeedback", "signals.dat"), [1, 4, 7])


def on_body(path):
    body = path.read_text().partition("Body")[2]
    rows = re.search(r"value\s+nonuniform.*?\((.*?)\n\)", body, re.DOTALL)[1]
    return np.loadtxt(rows.replace("(", "").replace(")", "").splitlines())


@pytest.mark.validation
@pytest.mark.parametrize("dt", [0.002, 0.005, 0.008])
def test_it_samples_delays_and_lags_on_any_time_step(built, tmp_path, dt):
    channel = started(built, tmp_path, axes=((0, 0, 1), (1, 0, 0), (0, 1, 0)))
    probes = f"""functions {{ probes {{
        type probes; libs (sampling); fields (U); interpolationScheme cellPoint;
        probeLocations ({channel.place(0.33, 0.23, 0.015)} {channel.place(0.4, 0.2, 0.015)});
    }} }}"""
    run_to(channel, 0.12, dt, f"switchOn {SWITCH_ON}; xAxis (0 0 1); yAxis (1 0 0);", probes)
    t, y, u, a = signals(channel)
    t = t.ravel()
    np.testing.assert_allclose(y[1:, :2], channel.table("probes", "U")[:-1, [3, 4]], atol=1e-8)

    code = CompiledController(tmp_path / "rig-openfoam", prefix="rig")
    samples = np.arange(SWITCH_ON, t[-1], SAMPLE_TIME)
    commands = [np.zeros(3), *(code([np.interp(at, t, each) for each in y.T]) for at in samples)]
    taken = np.searchsorted(samples, t)
    np.testing.assert_allclose(u, np.array(commands)[taken], atol=1e-9)
    assert np.abs(u).max(axis=0).min() > 0.01

    described = json.loads((tmp_path / "rig-openfoam" / "rig.json").read_text())
    lags = np.array([actuator["lag"] for actuator in described["actuators"]])
    left = np.exp(-dt / lags.clip(min=1e-9))
    for n in range(len(t) - 1):
        moments = t[n] - DELAY + dt * (np.arange(400) + 0.5) / 400
        mean = np.array(commands)[np.searchsorted(samples[: taken[n]], moments)].mean(axis=0)
        np.testing.assert_allclose(a[n + 1], mean + left * (a[n] - mean), atol=3e-4)


@pytest.mark.validation
def test_the_wall_has_the_profiles_and_the_fluxes_of_the_design(built, tmp_path):
    channel = started(built, tmp_path, fineness=1.0)
    run_to(channel, 0.024, 0.002, "switchOn 0;")
    run_to(channel, 0.024 + 0.002, 0.002, "switchOn 0;")
    channel.call("postProcess", "-func", "writeCellCentres", "-time", "0.024")
    jet, pair, turning = signals(channel)[3][-1]
    x, y = (on_body(tmp_path / "0.024" / "C")[:, :2] - CENTRE).T
    angles, normals = (
        np.degrees(np.arctan2(y, x)),
        np.column_stack([x, y]) / np.hypot(x, y)[:, None],
    )
    # A face takes the mean over its width, which matters at the ends of a slot.
    widths = np.sort(np.abs(angles[:, None] - angles))[:, 1]
    across = angles + np.outer(np.linspace(-0.45, 0.45, 10), widths)
    places = [(across - np.mean(slot["angles"])) / np.ptp(slot["angles"]) * 2 for slot in SLOTS]
    upper, lower = ((1 - s**2).clip(min=0).mean(axis=0) for s in places)
    velocity = on_body(tmp_path / "0.024" / "U")[:, :2]
    blowing = jet * upper + pair * (lower - 40 / 60 * upper)
    assert min(abs(jet), abs(pair), abs(turning)) > 0.002
    slack = 0.08 * np.abs(blowing).max()
    np.testing.assert_allclose(np.sum(velocity * normals, axis=1), blowing, atol=slack)
    np.testing.assert_allclose(np.sum(velocity * normals[:, ::-1] * [-1, 1], 1), turning, rtol=0.01)
    # The pair and the rotation add nothing to it.
    (wall,) = json.loads((tmp_path / "rig-openfoam/rig.json").read_text())["actuators"][0]["walls"]
    flux = -on_body(tmp_path / "0.024" / "phi").sum() / 0.03
    assert flux == pytest.approx(jet * wall["flux_in"], rel=1e-8)


@pytest.mark.validation
def test_ranks_restarts_units_and_frames_change_nothing(built, tmp_path):
    plain = started(built, tmp_path / "plain")
    run_to(plain, 0.12, 0.004)
    right = np.hstack(signals(plain)[1:])

    parted = started(built, tmp_path / "parted")
    run_to(parted, 0.048, 0.004)
    parted.call("decomposePar", "-latestTime")
    run_to(parted, 0.084, 0.004, ranks=2)
    parted.call("reconstructPar", "-newTimes")
    run_to(parted, 0.12, 0.004)
    np.testing.assert_allclose(np.hstack(signals(parted)[1:]), right, atol=1e-6)

    axes = (0.6, 0.8, 0), (-0.8, 0.6, 0), (0, 0, 1)
    frame = {"length": 20.0, "speed": 4.0, "origin": (3, -1, 2), "axes": axes, "body": "pole"}
    other = started(built, tmp_path / "other", **frame)
    other.write_pressure(50)
    settings = f"switchOn {5 * SWITCH_ON}; length 2; speed 4; origin (3 -1 2);"
    assert "mesh's plane" in run_to(other, 0.12, 0.004, settings + "xAxis (0 0 1);", status=1)
    settings += f"xAxis {listed(axes[0])}; yAxis {listed(axes[1])};"
    assert 'no patch "Body"' in run_to(other, 0.12, 0.004, settings, status=1)
    settings += "".join(f"u{number} {{ wall1 {{ patch pole; }} }}" for number in (1, 2, 3))
    assert "does not fit" in run_to(other, 0.12, 0.004, settings + "length 2.6;", status=1)
    assert "outside the mesh" in run_to(other, 0.12, 0.004, settings + "length 9;", status=1)
    assert "Build it again" in run_to(other, 0.12, 0.004, settings + 'design "0";', status=1)
    run_to(other, 0.12, 0.004, settings)
    np.testing.assert_allclose(np.hstack(signals(other)[1:]), right, atol=1e-6)


def exported(run, channel):
    """Sets the channel up with the run's library."""
    in_process("export", run, "--format=openfoam", "-o", channel.folder)
    channel.call("wmake", "libso", "controller-openfoam")
    channel.set_up("controllerFeedback")
    return channel


@pytest.mark.validation
def test_the_open_loop_has_the_gain_and_the_phase_of_the_design(environment, tmp_path):
    omega, dt = 17.0, 0.0025
    # An oscillator that a huge tare sets going, and that therefore does not feel the flow.
    A, B, C = [[-1e-3, omega], [-omega, -1e-3]], [[0, 0], [1e-6, 0]], [[0, 1], [0, -1]]
    changes = {"mesh.level": 1, "reynolds": 30, "control.sample_time": dt}
    study = sw.Study(sw.load_case("dfg", changes), tmp_path / "run")
    sw.run(study.case, study.folder, controller=sw.Controller(A, B, C, 0), until="controller")
    channel = exported(study.folder, Channel(tmp_path / "case", environment, reynolds=30))
    channel.control(3, dt, entries("controller", "switchOn 0; y1 { tare 1e6; }"))
    channel.call("pimpleFoam")
    rows = channel.table("controllerFeedback", "signals.dat")[-400:]
    t = rows[:, 0]
    waves = np.column_stack([np.cos(omega * t), -np.sin(omega * t), t**0])
    *y, _, _, action, _ = [1, 1j, 0] @ np.linalg.lstsq(waves, rows[:, 1:])[0]
    ratios = y / action / (sw.frequency_response(study.system, omega)[0] @ [1, -1])
    print(f"gains {np.abs(ratios)}, phases {np.angle(ratios, deg=True)}")
    np.testing.assert_allclose(np.abs(ratios), 1, atol=0.1)
    np.testing.assert_allclose(np.angle(ratios, deg=True), 0, atol=10)


@pytest.mark.validation
def test_dfg_s_robust_controller_stops_the_shedding_on_two_ranks(environment, tmp_path):
    sw.run(sw.load_case("dfg", {"control.file": ROBUST}), tmp_path / "run", until="controller")
    channel = exported(tmp_path / "run", Channel(tmp_path / "case", environment))
    forces = """functions { forces {
        type forces; libs (forces); patches (Body); rho rhoInf; rhoInf 1; CofR (0 0 0); log no;
    } }"""
    # The shedding develops on one rank, and the second restart comes while the feedback is busy.
    for end, ranks in ((5, 1), (6, 2), (25, 2)):
        channel.control(end, 0.0025, entries("controller", "switchOn 5;") + forces)
        channel.call("pimpleFoam", ranks=ranks)
        if ranks == 1:
            channel.call("decomposePar", "-latestTime")
    t, drag, lift = channel.table("forces", "force.dat")[:, :3].T * [[1], *[[2 / 0.003]] * 2]
    free, last = (t > 4.33) & (t < 5), t > 24.33
    print(f"lift ±{np.ptp(lift[free]) / 2:.4f}, then ±{np.ptp(lift[last]) / 2:.5f}")
    print(f"mean drag {drag[free].mean():.3f}, then {drag[last].mean():.3f}")
    # The benchmark's lift swings by about ±1, so the mesh is fine enough to shed as it should.
    assert np.ptp(lift[free]) == pytest.approx(2, rel=0.1)
    assert np.ptp(lift[last]) < 0.01 * np.ptp(lift[free])
    assert drag[last].mean() < 0.95 * drag[free].mean()


@pytest.mark.validation
def test_a_set_point_is_held_and_a_restart_may_change_it(environment, tmp_path):
    changes = {"mesh.level": 0, "reynolds": 30, "control.feedback": "output"}
    changes |= {"control.set_points.y1": 0.1, "sensors.1.at": [0.23, 0.27]}
    sw.run(sw.load_case("dfg", changes), tmp_path / "run", until="controller")
    channel = Channel(tmp_path / "case", environment, fineness=0.45, reynolds=30)
    exported(tmp_path / "run", channel)
    for end, settings, wanted in ((3, "", 0.1), (6, "y1 { tare -0.02; }", -0.02)):
        channel.control(end, 0.004, entries("controller", f"switchOn 1; {settings}"))
        channel.call("pimpleFoam")
        last = channel.table("controllerFeedback", "signals.dat")[-100:]
        np.testing.assert_allclose(last[:, 1], wanted, rtol=0.01)
