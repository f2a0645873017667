"""A case's devices and their sites, as the matrices that the search works on."""

from dataclasses import replace
from typing import Any

import numpy as np

from stillwake.case.settings import Case
from stillwake.case.weights import design_options
from stillwake.control.placement.scores import Layout, Sites
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.core.blocks import inner
from stillwake.core.eigen.spectrum import Spectrum, with_adjoint
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.instruments import Readings, columns
from stillwake.flow.devices.sensors import Sensor
from stillwake.flow.linearization import InputTerms, input_terms, output_terms
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.placing.catalogue import Catalogue
from stillwake.stages.placing.spots import Spots
from stillwake.stages.spectrum import SPECTRUM

_OBJECTIVES, _SENSORS_AT_ONCE = 3, 64


class Problem:
    """`start` is a layout that is allowed, and `sites` has the matrices of all."""

    def __init__(self, run: FlowRun) -> None:
        self._run, self._linear = run, run.product(LINEARIZE)
        linear, case, stored = self._linear, run.case, run.product(SPECTRUM)
        domain, fluid = linear.domain, linear.fluid
        modes = stored.modes[: len(fluid.B)]
        adjoint = None if stored.adjoint is None else stored.adjoint[: len(fluid.B)]
        spectrum = with_adjoint(fluid, Spectrum(stored.eigenvalues, modes, adjoint))
        if spectrum.adjoint is None:
            raise ComputationError("The adjoint modes did not converge. Try a finer mesh.")
        spots = Spots(run, linear, spectrum)
        self.objectives = case.weighed or tuple(spots.strongest(_OBJECTIVES))
        self._catalogue = catalogue = Catalogue(case, linear, spectrum, spots)
        self.families = {"actuators": catalogue.parts.family, "sensors": catalogue.probes.family}

        actions = [site.device.action(domain) for site in catalogue.parts.sites]
        Phi = columns([action.wall for action in actions], domain.space.size)
        force = columns([action.force for action in actions], domain.space.size)
        inputs = input_terms(domain, linear.jacobian, Phi, force)
        C, D, E = self._outputs([site.device for site in catalogue.probes.sites], inputs)
        Cz, Dz, _ = self._outputs(list(self.objectives), inputs)
        weighed = replace(fluid, B=inputs.B, C=Cz, D=Dz)
        GrowingModes(weighed, weighed, spectrum, "objective").refuse_hidden()

        reach = np.linalg.norm(inner(run.comm, inputs.B, spectrum.adjoint), axis=1)
        sight = np.linalg.norm(inner(run.comm, C.T, modes[:, spectrum.foremost]), axis=1)
        # Far downstream a sensor sees most, but late.
        distances = np.linalg.norm(self.families["sensors"].places - spots.centre, axis=1)
        sight /= 1 + (distances / case.force_length / 2) ** 2
        self.start = Layout(
            catalogue.parts.start("actuators", reach), catalogue.probes.start("sensors", sight)
        )
        first = self.case_at(self.start)
        weights = design_options(first)
        self.sites = Sites(
            replace(fluid, B=inputs.B, C=C, D=D),
            E,
            np.sqrt(np.reshape(np.asarray(weights.output_weight), (-1, 1))) * Cz,
            inner(run.comm, Phi, domain.flux_weights),
            tuple(catalogue.inputs),
            run.flow.instruments(first).lags,
            np.asarray(weights.input_weight) * np.ones(len(first.actuators)),
            np.asarray(weights.sensor_weight) * np.ones(len(first.sensors)),
            np.abs(spectrum.eigenvalues[spectrum.foremost]),
        )

    def case_at(self, layout: Layout) -> Case:
        """The case with its devices at these sites, and with the outputs that it weighed before."""
        case = self._run.case
        actuators = self._catalogue.actuators_at(layout.actuators)
        sensors = self._catalogue.sensors_at(layout.sensors)
        changes = {
            "control.input_weight": _resized(case.control.input_weight, len(actuators)),
            "control.sensor_weight": _resized(case.control.sensor_weight, len(sensors)),
        }
        return case.updated(
            changes, actuators=actuators, sensors=sensors, objectives=self.objectives
        )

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
