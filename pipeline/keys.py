"""What each stage depends on. A stored stage is reused only while its key stays the same."""

import uuid

import numpy as np

from stillwake.case import Case
from stillwake.case_file import plain
from stillwake.control.controller import Controller
from stillwake.control.laws import UserLaw
from stillwake.core.blocks import inner
from stillwake.core.parallel import Comm, on_root
from stillwake.core.settings import Kind
from stillwake.flow.domain import Domain
from stillwake.flow.instruments import Instruments
from stillwake.folder import file_fingerprint, fingerprint


def mesh_key(case: Case, comm: Comm) -> str:
    if (file := case.mesh.file) is None:
        return fingerprint(case.mesh.geometry, case.mesh.level)
    from stillwake.mesh.files import mesh_sources

    return on_root(comm, lambda: file_fingerprint(mesh_sources(file, tags=case.mesh.tags)))


def stage_keys(
    case: Case,
    mesh: str,
    domain: Domain,
    instruments: Instruments,
    controller: Controller | UserLaw | None,
) -> dict[str, str]:
    space = domain.space

    def described(kinds: list[Kind], *fields: np.ndarray) -> list:
        """A user's class can change while its settings stay, so it is known by what it yields."""
        settings = [{**plain(kind), "label": None} for kind in kinds]
        if all(type(kind).__module__.startswith("stillwake.") for kind in kinds):
            return settings
        probes = inner(domain.comm, space.unknowns.random(2), np.column_stack(fields))
        return [settings, [f"{value:.7e}" for value in probes.ravel()]]

    def control(*names: str) -> list:
        return [plain(getattr(case.control, name)) for name in names]

    walls = described(
        [case.boundaries[name] for name in sorted(case.boundaries)], domain.boundary_values
    )
    flow = (case.reynolds, case.flow.length, case.flow.speed, case.force_length)
    steady = fingerprint(mesh, sorted(case.boundaries), walls, flow)
    linear = fingerprint(
        steady,
        described(list(case.actuators), instruments.wall, instruments.body_force),
        described(list(case.sensors), instruments.velocity, instruments.shear, instruments.force),
    )
    gain = fingerprint(linear, control("method", "tolerance", "input_weight", "output_weight"))
    design = fingerprint(gain, control("order", "max_order", "sensor_weight"))
    if isinstance(controller, Controller):
        design = fingerprint(linear, {k: m.tolist() for k, m in controller.matrices().items()})
    elif controller is not None:
        # Nothing tells whether a function still does what it did.
        design = domain.comm.bcast(uuid.uuid4().hex)
    sampled = controller is not None or case.control.feedback == "output"
    law: list = []
    if case.control.feedback != "none":
        law = [design, control("sample_time", "noise", "seed")] if sampled else [gain]
        law += control("limit", "ramp")
    timing = case.simulation
    start = fingerprint(linear, law, timing.switch_on, timing.dt, timing.disturbance)
    keys = {
        "mesh": mesh,
        "steady": steady,
        "linearize": linear,
        "spectrum": steady,
        "gain": gain,
        "reduce": fingerprint(
            gain if case.reduction.loop == "closed" else linear, plain(case.reduction)
        ),
        "checkpoint": start,
        "simulate": fingerprint(start, timing.end),
        "robustness": linear,
    }
    return keys | ({"controller": design} if sampled else {})
