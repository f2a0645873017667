"""The export for OpenFOAM, in pimpleFoam."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from compiled_controller import CompiledController
from openfoam_case import CENTRE, Channel, listed, openfoam_environment

import stillwake as sw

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
    changes = {"mesh.level": 0, "control.delay": DELAY, "control.ramp": 0.02}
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
    upper, lower = (
        (1 - ((angles - np.mean(slot["angles"])) / np.ptp(slot["angles"]) * 2) ** 2).clip(min=0)
        for slot in SLOTS
    )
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
