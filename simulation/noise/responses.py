"""A stable flow's response to its inputs and disturbances, solved at enough frequencies."""

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.noise_model import NoiseModel, triangular_root
from stillwake.core.blocks import inner
from stillwake.core.response import HarmonicResponse, Solve, Task
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.runtime.progress import Progress, part_of
from stillwake.core.sparse import multiply
from stillwake.flow.linearization import InputTerms, Linearization, output_terms
from stillwake.flow.regions import BoxMass

# In units of U/D. Above the highest lies the Nyquist frequency of the usual time step.
_LOWEST, _HIGHEST = 3e-3, 30.0
_FIRST_PER_DECADE = 3
# An interval is halved until the splines predict its middle: the readings to this share of their
# peaks, and the fields so that the error's energy in the interval is this share of their whole.
# With the middle put in, a cubic spline errs by a sixteenth of that.
_READING_ERROR, _ENERGY_ERROR = 3e-2, 3e-5
_MOST_FREQUENCIES = 1000
# A mode with less damping makes a peak that the first frequencies could miss.
_LIGHT_DAMPING = 0.2


def noise_model(
    linear: Linearization,
    eigenvalues: ComplexArray,
    progress: Progress,
    output_weight: ArrayLike = 1.0,
    gain: Array | None = None,
) -> NoiseModel:
    """For noises of which the strongest has the intensity 1. `eigenvalues` are the flow's slowest.

    `output_weight` has one number, or one for each objective. With this rank's columns of a state
    `gain` K, the readings are −K v.
    """
    unit = linear.instruments.time_unit
    lowest = min(_LOWEST / unit, float(np.abs(eigenvalues).min()) / 3)
    decades = np.log10(_HIGHEST / unit / lowest)
    first = np.geomspace(lowest, _HIGHEST / unit, round(_FIRST_PER_DECADE * decades) + 1)
    sharp = eigenvalues[np.abs(eigenvalues.real) < _LIGHT_DAMPING * eigenvalues.imag]
    # Rounded, so that they are the same on any number of ranks.
    wanted = sorted({float(f"{omega:.4g}") for omega in (*first, *sharp.imag)})
    samples: dict[float, list[ComplexArray]] = {}
    model = None
    sampler = _Sampler(linear, output_weight, gain)
    with HarmonicResponse(linear.fluid, len(wanted)) as response:
        while wanted:
            if len(samples) + len(wanted) > _MOST_FREQUENCIES:
                raise ComputationError(
                    f"{_MOST_FREQUENCIES} frequencies did not resolve the flow's response to its "
                    "disturbances. Put the sensors and the actuators nearer to each other."
                )
            counted = part_of(progress, 0.0, f"{len(samples) + len(wanted)} responses")
            samples.update(zip(wanted, response.each(sampler.at, wanted, counted), strict=True))
            frequencies = np.array(sorted(samples))
            parts = zip(*(samples[omega] for omega in frequencies), strict=True)
            before, model = (
                model,
                NoiseModel(frequencies, linear.fluid.inputs, *map(np.array, parts)),
            )
            wanted = on_root(linear.domain.comm, lambda: _next_frequencies(before, model))  # noqa: B023
    assert model is not None
    return linear.domain.comm.bcast(model)


def _next_frequencies(before: NoiseModel | None, model: NoiseModel) -> list[float]:
    """The middles of the intervals on both sides of each sample that `before` did not predict."""
    omega = model.frequencies
    missed = np.ones(len(omega), bool)
    if before is not None:
        predicted = before.at(omega)
        peaks = np.abs(model.readings).max(axis=(0, 2), keepdims=True)
        missed = (np.abs(predicted.readings - model.readings) > _READING_ERROR * peaks).any((1, 2))
        widths = model.widths[:, None]
        for true, guess in ((model.energy, predicted.energy), (model.cost, predicted.cost)):
            wholes = np.sum(widths * np.sum(np.abs(true) ** 2, axis=1), axis=0)
            errors = widths * np.sum(np.abs(true - guess) ** 2, axis=1)
            missed |= (errors > _ENERGY_ERROR * wholes).any(axis=1)
    return np.sqrt(omega[1:] * omega[:-1])[missed[1:] | missed[:-1]].tolist()


class _Sampler:
    """One complex factorisation gives all that a `NoiseModel` holds of a frequency."""

    def __init__(self, linear: Linearization, output_weight: ArrayLike, gain: Array | None) -> None:
        self._linear = linear
        domain, placed, fluid = linear.domain, linear.instruments, linear.fluid
        noise = placed.disturbances
        own = InputTerms(fluid.B, linear.lifting, placed.body_force)
        self._terms = InputTerms(*map(np.hstack, zip(own, linear.disturbances, strict=True)))
        self._lags = np.append(placed.lags, noise.lags)
        self._sizes = np.append(np.ones(fluid.inputs), noise.amplitudes)
        about = domain, linear.jacobian, linear.steady.viscosity
        self._sensed = output_terms(*about, placed, self._terms)
        self._weighed = self._sensed
        if placed.objectives is not None:
            self._weighed = output_terms(*about, placed.objectives, self._terms)
        self._weights = np.ones(len(self._weighed[1])) * np.asarray(output_weight)
        self._regions = [
            (self._weights[index], energy.box and BoxMass(domain.space, energy.box))
            for index, energy in placed.energies.items()
        ]
        self._weights[list(placed.energies)] = 0.0
        if gain is not None:
            on_lags = np.zeros((len(gain), len(self._lags)))
            parts = domain.comm.allgather(gain[:, len(fluid.B) :])
            on_lags[:, np.flatnonzero(placed.lags)] = np.hstack(parts)
            self._sensed = -gain[:, : len(fluid.B)], -on_lags, np.zeros_like(on_lags)

    def at(self, omega: float) -> Task[list[ComplexArray]]:
        domain = self._linear.domain
        X = yield Solve(self._terms.B)
        actions = self._sizes / (1 + 1j * omega * self._lags)
        fields = (domain.P @ X + self._terms.lifting) * actions

        def outputs(C: Array, D: Array, E: Array) -> ComplexArray:
            return (inner(domain.comm, C.T, X) + D + 1j * omega * E * (self._lags > 0)) * actions

        def energies(region: BoxMass | None) -> ComplexArray:
            if region:
                momenta = region.times(fields.real) + 1j * region.times(fields.imag)
            else:
                momenta = multiply(domain.equations.M, fields)
            return inner(domain.comm, fields.conj(), momenta) / 2

        z = outputs(*self._weighed)
        cost = z.conj().T @ (self._weights[:, None] * z)
        cost += sum(weight * energies(region) for weight, region in self._regions)
        return [outputs(*self._sensed), triangular_root(energies(None)), triangular_root(cost)]
