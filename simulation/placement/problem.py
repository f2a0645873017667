"""A flow's devices and their sites, as the matrices that the search works on."""

from dataclasses import replace
from itertools import batched

import numpy as np

from stillwake.control.placement.scores import Layout, Sites
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.control.synthesis.lqg import DesignOptions
from stillwake.core.blocks import inner
from stillwake.core.eigen.spectrum import Spectrum, with_adjoint
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.devices.instruments import Readings, columns
from stillwake.flow.devices.sensors import Sensor
from stillwake.flow.linearization import InputTerms, Linearization, input_terms, output_terms
from stillwake.mesh.triangulation import Triangulation
from stillwake.simulation.placement.candidates import Candidates
from stillwake.simulation.placement.catalogue import Catalogue
from stillwake.simulation.placement.rules import Request
from stillwake.simulation.plants import disturbance_loads

# A few probes see the mode in each of its phases.
_OBJECTIVES = 3
_SENSORS_AT_ONCE = 64


class Problem:
    """`start` is a layout that is allowed, and the cost weighs the `objectives`."""

    def __init__(
        self, request: Request, mesh: Triangulation | None, linear: Linearization, stored: Spectrum
    ) -> None:
        self._linear = linear
        domain, fluid = linear.domain, linear.fluid
        modes = stored.modes[: len(fluid.B)]
        adjoint = None if stored.adjoint is None else stored.adjoint[: len(fluid.B)]
        spectrum = with_adjoint(fluid, Spectrum(stored.eigenvalues, modes, adjoint))
        if spectrum.adjoint is None:
            raise ComputationError("The adjoint modes did not converge. Try a finer mesh.")
        candidates = Candidates(request, mesh, linear, spectrum)
        self.objectives = request.weighed or tuple(candidates.strongest(_OBJECTIVES))
        self.catalogue = catalogue = Catalogue(request, linear, spectrum, candidates)
        self.families = {"actuators": catalogue.parts.family, "sensors": catalogue.probes.family}

        actions = [site.device.action(domain) for site in catalogue.parts.sites]
        Phi = columns([action.wall for action in actions], domain.space.size)
        force = columns([action.force for action in actions], domain.space.size)
        inputs = input_terms(domain, linear.jacobian, Phi, force)
        C, D, self._E = self._outputs([site.device for site in catalogue.probes.sites], inputs)
        self._Cz = Cz = self._weighed(inputs)
        weighed = replace(fluid, B=inputs.B, C=Cz, D=np.zeros((len(Cz), len(actions))))
        GrowingModes(weighed, weighed, spectrum, "objective").refuse_hidden()

        controllability = inner(domain.comm, inputs.B, spectrum.adjoint)
        observability = inner(domain.comm, C.T, modes[:, spectrum.foremost])
        # Far downstream a sensor sees most, but late.
        distances = np.linalg.norm(self.families["sensors"].places - candidates.centre, axis=1)
        observability /= 1 + (distances[:, None] / request.size / 2) ** 2
        self.start = Layout(
            catalogue.parts.start(controllability), catalogue.probes.start(observability)
        )
        self._system = replace(fluid, B=inputs.B, C=C, D=D)
        self._fluxes = inner(domain.comm, Phi, domain.flux_weights)
        self._rates = np.abs(spectrum.eigenvalues[spectrum.foremost])

    def sites(self, options: DesignOptions, lags: Array) -> Sites:
        """The matrices of all sites. The weights and lags are those of any layout's devices."""
        return Sites(
            self._system,
            self._E,
            np.sqrt(np.reshape(np.asarray(options.output_weight), (-1, 1))) * self._Cz,
            self._fluxes,
            tuple(self.catalogue.inputs),
            lags,
            np.asarray(options.input_weight) * np.ones(len(lags)),
            np.asarray(options.sensor_weight) * np.ones(len(self.start.sensors)),
            self._rates,
            disturbance_loads(self._linear),
            options.method,
        )

    def _weighed(self, inputs: InputTerms) -> Array:
        linear = self._linear
        if not linear.instruments.energies:
            return self._outputs(list(self.objectives), inputs)[0]
        if not (linear.system.inputs or linear.instruments.disturbances):
            raise InputError(
                "The energy is weighed by the modes that the case's devices excite. Add "
                "[[actuators]] or [[disturbances]] to start from, or weigh other objectives."
            )
        return linear.regulated.C[:, : len(linear.fluid.B)]

    def _outputs(self, sensors: list[Sensor], inputs: InputTerms) -> list[Array]:
        """C, D and E, a few sensors at a time, since their weights take many whole fields."""
        linear, domain, parts = self._linear, self._linear.domain, []
        for batch in batched(sensors, _SENSORS_AT_ONCE):
            placed = [sensor.reading(domain) for sensor in batch]
            readings = Readings(domain, placed, linear.instruments.force_scale)
            parts.append(
                output_terms(domain, linear.jacobian, linear.steady.viscosity, readings, inputs)
            )
        return [np.vstack(blocks) for blocks in zip(*parts, strict=True)]
