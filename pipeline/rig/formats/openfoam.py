"""The C code as a boundary condition of OpenFOAM, with the dictionary that places the devices."""

import numpy as np

from stillwake.case.settings import Case
from stillwake.control.loop import Law
from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.core.runtime.errors import InputError
from stillwake.flow.devices import actuators, sensors
from stillwake.mesh.boundaries.outline import Curve, shape_functions
from stillwake.mesh.boundaries.surface import Surface
from stillwake.mesh.simplices import lattice, shapes
from stillwake.rig.formats.c_code import Code, c_files
from stillwake.rig.formats.devices import Description, device_title
from stillwake.rig.formats.rendering import rendered
from stillwake.store.exports import signed

_PROBES = sensors.VelocityX, sensors.VelocityY, sensors.VelocityZ
# A face of the other mesh takes the nearest of these samples: so many steps along each edge.
_STEPS = {2: 32, 3: 4}


def require_openfoam_fit(case: Case, law: Law) -> None:
    if case.flow.axisymmetric or case.flow.wavenumber:
        key = "axisymmetric" if case.flow.axisymmetric else "wavenumber"
        raise InputError(
            "The library for OpenFOAM places its devices in a planar or a 3D mesh, and this run "
            f"has flow.{key}. Export a run on a 3D mesh, or call the code of --format c yourself."
        )
    if isinstance(law, ReynoldsSchedule):
        raise InputError(
            "The library for OpenFOAM reads no speed, which the feedback of control.schedule "
            "needs. Export it with --format c or fmu, or run the case with one controller."
        )
    refused = [
        f"actuators.{number} ({each.type})"
        for number, each in enumerate(case.actuators, 1)
        if not isinstance(each, actuators.WallActuator | actuators.SlotPair)
    ]
    for number, sensor in enumerate(case.sensors, 1):
        if type(sensor) not in (*_PROBES, sensors.Pressure):
            refused.append(f"sensors.{number} ({sensor.type})")
        elif isinstance(sensor, _PROBES) and (sensor.box or sensor.radius):
            refused.append(f"sensors.{number} ({sensor.type} over a patch)")
    if refused:
        raise InputError(
            f"The library for OpenFOAM has no {', '.join(refused)}. It moves the fluid at walls, "
            "and reads a velocity or the pressure at a point. Design with such devices, or call "
            "the code of --format c yourself."
        )


def openfoam_files(code: Code) -> dict[str, str]:
    prefix, case = code.prefix, code.description
    files = c_files(code)
    content = code.content | {
        "case": case,
        "title": device_title,
        "walls": [[_sampled(u, wall) for wall in u["walls"]] for u in case["actuators"]],
        "design": code.identity,
    }
    templates = {
        f"{prefix}Feedback.C": "condition.C",
        "wallProfile.H": "wallProfile.H",
        "pointSensor.H": "pointSensor.H",
        "designFrame.H": "designFrame.H",
        "entries": "entries",
        "Make/files": "files",
        "Make/options": "options",
    }
    for name, template in templates.items():
        files[name] = signed(name, rendered(f"openfoam/{template}", content))
    return {f"{prefix}-openfoam/{name}": text for name, text in files.items()}


def _sampled(actuator: Description, wall: Description) -> Description:
    """Its quadratic facets as rows of a point, a normal and a velocity, each with three numbers."""
    points, facets = np.array(wall["points"]), np.array(wall["facets"])
    dimension = points.shape[1]
    if dimension == 2:
        weights = shape_functions(np.linspace(0, 1, _STEPS[2] + 1))[0].T
    else:
        weights = shapes(lattice(2, _STEPS[3]))
    columns = [points, np.array(wall["normals"]), np.array(wall["velocity"])]
    rows = np.hstack([np.pad(each, ((0, 0), (0, 3 - dimension))) for each in columns])
    samples = weights @ rows[facets]
    side = (Curve if dimension == 2 else Surface)(facets, points[facets])
    # A body of revolution lets nothing through, though its facets in 3D do a little.
    turns = actuator["kind"] == actuators.Rotation.type
    return {
        "boundary": wall["boundary"],
        "flux_in": 0.0 if turns else wall["flux_in"],
        "flux_out": 0.0 if turns else wall["flux_out"],
        "strength": float(side.measures @ np.linalg.norm(samples[..., 6:], axis=2).mean(axis=1)),
        "reach": float(np.linalg.norm(np.ptp(points[facets], axis=1), axis=1).max() / 2),
        "samples": np.unique(samples.reshape(-1, 9), axis=0).tolist(),
    }
