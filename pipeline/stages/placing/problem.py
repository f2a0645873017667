"""A case's devices and their sites, as the matrices that the search works on."""

from dataclasses import replace
from typing import Any

import numpy as np

from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.settings import Case
from stillwake.case.weights import design_options
from stillwake.control.placement.scores import Layout, Sites
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.core.blocks import inner
from stillwake.core.eigen.spectrum import Spectrum, with_adjoint
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.instruments import Readings, columns
from stillwake.flow.devices.sensors import Sensor
from stillwake.flow.linearization import InputTerms, Linearization, input_terms, output_terms
from stillwake.simulation.plants import disturbance_loads
from stillwake.stages.placing.candidates import Candidates
from stillwake.stages.placing.catalogue import Catalogue

# A few probes see the mode in each of its phases.
_OBJECTIVES = 3
_SENSORS_AT_ONCE = 64


class Problem:
    """`start` is a layout that is allowed, and `sites` has the matrices of all."""

    def __init__(
        self, case: Case, flow: MeshedFlow, linear: Linearization, stored: Spectrum
    ) -> None:
        self._case = case
        self._linear = linear
        domain, fluid = linear.domain, linear.fluid
        modes = stored.modes[: len(fluid.B)]
        adjoint = None if stored.adjoint is None else stored.adjoint[: len(fluid.B)]
        spectrum = with_adjoint(fluid, Spectrum(stored.eigenvalues, modes, adjoint))
        if spectrum.adjoint is None:
            raise ComputationError("The adjoint modes did not converge. Try a finer mesh.")
        candidates = Candidates(case, flow.mesh, linear, spectrum)
        self.objectives = case.weighed or tuple(candidates.strongest(_OBJECTIVES))
        self._catalogue = catalogue = Catalogue(case, linear, spectrum, candidates)
        self.families = {"actuators": catalogue.parts.family, "sensors": catalogue.probes.family}

        actions = [site.device.action(domain) for site in catalogue.parts.sites]
        Phi = columns([action.wall for action in actions], domain.space.size)
        force = columns([action.force for action in actions], domain.space.size)
        inputs = input_terms(domain, linear.jacobian, Phi, force)
        C, D, E = self._outputs([site.device for site in catalogue.probes.sites], inputs)
        Cz = self._weighed(inputs)
        weighed = replace(fluid, B=inputs.B, C=Cz, D=np.zeros((len(Cz), len(actions))))
        GrowingModes(weighed, weighed, spectrum, "objective").refuse_hidden()

        controllability = inner(domain.comm, inputs.B, spectrum.adjoint)
        observability = inner(domain.comm, C.T, modes[:, spectrum.foremost])
        # Far downstream a sensor sees most, but late.
        distances = np.linalg.norm(self.families["sensors"].places - candidates.centre, axis=1)
        observability /= 1 + (distances[:, None] / case.force_length / 2) ** 2
        self.start = Layout(
            catalogue.parts.start("actuators", controllability),
            catalogue.probes.start("sensors", observability),
        )
        first = self.case_at(self.start)
        weights = design_options(first)
        self.sites = Sites(
            replace(fluid, B=inputs.B, C=C, D=D),
            E,
            np.sqrt(np.reshape(np.asarray(weights.output_weight), (-1, 1))) * Cz,
            inner(domain.comm, Phi, domain.flux_weights),
            tuple(catalogue.inputs),
            flow.instruments(first).lags,
            np.asarray(weights.input_weight) * np.ones(len(first.actuators)),
            np.asarray(weights.sensor_weight) * np.ones(len(first.sensors)),
            np.abs(spectrum.eigenvalues[spectrum.foremost]),
            disturbance_loads(linear),
            weights.method,
        )

    def case_at(self, layout: Layout) -> Case:
        """The case with its devices at these sites, and with the outputs that it weighed before."""
        case = self._case
        actuators = self._catalogue.actuators_at(layout.actuators)
        sensors = self._catalogue.sensors_at(layout.sensors)
        changes = {
            "control.input_weight": _resized(case.control.input_weight, len(actuators)),
            "control.sensor_weight": _resized(case.control.sensor_weight, len(sensors)),
        }
        return case.updated(
            changes, actuators=actuators, sensors=sensors, objectives=self.objectives
        )

    def _weighed(self, inputs: InputTerms) -> Array:
        linear = self._linear
        if not linear.instruments.energies:
            return self._outputs(list(self.objectives), inputs)[0]
        if not (self._case.actuators or self._case.disturbances):
            raise InputError(
                "The energy is weighed by the modes that the case's devices excite. Add "
                "[[actuators]] or [[disturbances]] to start from, or weigh other objectives."
            )
        return linear.regulated.C[:, : len(linear.fluid.B)]

    def _outputs(self, sensors: list[Sensor], inputs: InputTerms) -> list[Array]:
        """C, D and E, a few sensors at a time, since their weights take many whole fields."""
        linear, domain, parts = self._linear, self._linear.domain, []
        for first in range(0, len(sensors), _SENSORS_AT_ONCE):
            placed = [
                sensor.reading(domain) for sensor in sensors[first : first + _SENSORS_AT_ONCE]
            ]
            readings = Readings(domain, placed, linear.instruments.force_scale)
            parts.append(
                output_terms(domain, linear.jacobian, linear.steady.viscosity, readings, inputs)
            )
        return [np.vstack(blocks) for blocks in zip(*parts, strict=True)]


def _resized(weights: Any, count: int) -> Any:
    """A further device has the weight of the last."""
    return (weights + weights[-1:] * count)[:count] if isinstance(weights, tuple) else weights
