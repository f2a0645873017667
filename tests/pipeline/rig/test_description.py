"""What an export says of the devices."""

import json
import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import DUCT, POST, in_process
from compiled_controller import CompiledController

import stillwake as sw
from stillwake.flow.devices.actuators import Actuator
from stillwake.flow.devices.sensors import Sensor
from stillwake.rig.formats.devices import _MEANINGS

LABEL = 'a "jet" */ <b>&\n#define CONTROLLER_DELAY 9 /* ??/ é\x07 \\'


class Conveyor(sw.WallActuator):
    type = "conveyor"
    top_speed: float

    def velocity(self, wall):
        x, y = wall.points.T
        return np.outer(self.top_speed * (y > 0.5) * (x > 1) * (x < 1.9), [1, 0])


def exported(folder, case, **options):
    law = sw.Controller([[-1]], [[0.1] * len(case.sensors)], [[0.1]] * len(case.actuators), 0)
    sw.run(case, folder, controller=law, until="controller")
    return json.loads((sw.export(folder, **options) / "controller.json").read_text())


def test_every_built_in_kind_has_a_meaning_of_its_own():
    kinds = [*Actuator.members.values(), *Sensor.members.values()]
    lacking = {
        k.type for k in kinds if k.__module__.startswith("stillwake.") and k not in _MEANINGS
    }
    # It is an objective, which no feedback reads.
    assert lacking == {"energy"}


def test_walls_have_their_profiles_and_names_stay_text(tmp_path):
    slot = {"type": "slot", "boundary": "walls", "between": [[0.3, 0], [0.9, 0]], "label": LABEL}
    tap = {"type": "pressure", "at": [0.4, 0.5], "label": LABEL}
    actuators = [slot, Conveyor(boundary="Walls", top_speed=2)]
    case = sw.load_case(DUCT, {"mesh.refine": 1}, actuators=actuators, sensors=[tap])
    described = exported(tmp_path, case)
    (tap,), (jet, belt) = described["sensors"], described["actuators"]
    assert described["format"] == 1 and tap["label"] == jet["label"] == LABEL
    assert (tap["unit"], tap["raw"], tap["place"]) == ("speed^2", True, {"point": [0.4, 0.5]})
    # Poiseuille's pressure falls by 12 ν times the mean speed for each unit of length.
    mean, length = 2 / 3, 2
    assert tap["base_reading"] == pytest.approx(12 / 20 * mean * (length - 0.4))

    (wall,) = jet["walls"]
    assert wall["boundary"] == "Walls" and jet["lag"] == pytest.approx(0.05)
    assert (wall["flux_in"], wall["flux_out"]) == pytest.approx((2 / 3 * 0.6, 0), abs=0.012)
    assert jet["place"]["centre"] == pytest.approx([0.6, 0], abs=0.02)
    (wall,) = belt["walls"]
    x = np.array(wall["points"])[:, 0]
    np.testing.assert_array_equal(wall["velocity"], np.outer(2 * (x > 1) * (x < 1.9), [1, 0]))
    assert (belt["kind"], belt["keys"]["top_speed"], wall["flux_in"]) == ("conveyor", 2, 0)

    assert CompiledController(tmp_path / "export")([1.0]).shape == (2,)
    with zipfile.ZipFile(sw.export(tmp_path, format="fmu") / "controller.fmu") as archive:
        variable = ElementTree.fromstring(archive.read("modelDescription.xml")).find(
            ".//*[@name='y1']"
        )
    assert "*/ <b>&" in variable.get("description")
    sw.run(case, tmp_path, controller=sw.Controller([[-1]], [[0.1]], [[0.1]] * 2, 0), until="mesh")
    assert (tmp_path / "export" / "controller.fmu").exists()


@pytest.mark.slow
def test_heat_is_described_and_openfoam_refuses_it_by_name(tmp_path):
    changes = {"temperature.prandtl": 1, "boundaries.Inlet.temperature": 0}
    actuators = [
        {"type": "heater", "boundary": "Walls"},
        {"type": "body-force", "at": [1, 0.5], "radius": 0.2},
    ]
    sensors = [
        {"type": "temperature", "at": [1, 0.5]},
        {"type": "heat-flux", "boundary": "Walls"},
        {"type": "velocity-x", "at": [1, 0.5]},
        {"type": "velocity-x", "at": [1, 0.5], "radius": 0.3},
    ]
    changes["boundaries.Walls.temperature"] = 1
    described = exported(
        tmp_path, sw.load_case(DUCT, changes, actuators=actuators, sensors=sensors)
    )
    units = [device["unit"] for device in described["actuators"] + described["sensors"]]
    assert units == ["temperature", "speed^2 length^-1", "temperature", "1", "speed", "speed"]
    (wall,) = described["actuators"][0]["walls"]
    assert np.median(wall["temperature"]) == 1 and "velocity" not in wall
    said = " ".join(in_process("export", tmp_path, "--format=openfoam", status=2).split())
    assert (
        "no actuators.1 (heater), actuators.2 (body-force), sensors.1 (temperature), sensors.2 "
        "(heat-flux), sensors.4 (velocity-x over a patch)."
    ) in said
    assert not (tmp_path / "export" / "controller-openfoam").exists()


@pytest.mark.slow
def test_a_jet_in_3d_has_its_flux_in_the_samples_for_openfoam(tmp_path):
    case = sw.load_case(POST.with_name("box.toml"))
    exported(tmp_path, case)
    entries = (sw.export(tmp_path, format="openfoam") / "controller-openfoam/entries").read_text()
    flux, strength = (
        float(re.search(rf"{key} (\S+);", entries)[1]) for key in ("fluxIn", "strength")
    )
    rows = np.loadtxt(re.findall(r"^ +\((.*)\)$", entries, re.MULTILINE))
    assert strength == pytest.approx(flux, rel=0.25)
    _, normals, velocities = np.hsplit(rows, 3)
    np.testing.assert_allclose(np.cross(normals, velocities), 0, atol=1e-8)
    assert np.sum(normals * velocities) > 0
