"""The POD modes that stand for the kinetic energy in a Riccati equation of low rank."""

import numpy as np

from stillwake.core.blocks import combine, inner
from stillwake.core.response import HarmonicResponse
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.system import System
from stillwake.flow.domain import Domain
from stillwake.flow.regions import BoxMass

# In units of U/D, a tenth apart near a Strouhal number of 0.15.
_FREQUENCIES = np.concatenate([np.arange(0.05, 1.5, 0.1), np.geomspace(1.6, 12, 12)])
# Of the first mode's energy. The method of snapshots resolves no weaker mode.
_RESOLVED = 1e-12


def harmonic_snapshots(domain: Domain, fluid: System, loads: Array, time_unit: float) -> Array:
    """Whole fields, as (row, snapshot, load), whose products sum to each load's Gramian.

    In the frequency domain that Gramian exists for an unstable flow too.
    """
    frequencies = _FREQUENCIES / time_unit
    snapshots = []
    with HarmonicResponse(fluid, len(frequencies)) as fields:
        for X, width in zip(fields.at(loads, frequencies), np.gradient(frequencies), strict=True):
            response = np.sqrt(width) * (domain.P @ X)
            snapshots += [response.real, response.imag]
    return np.stack(snapshots, axis=1)


def energy_weights(
    domain: Domain, snapshots: Array, region: BoxMass, count: int
) -> tuple[Array, float]:
    """Columns c with Σ (cᵀv)² ≈ ½∫|v|² over the region, and the share of the energy that they hold.

    Each load's response counts alike: a feedback must know its own as well as the disturbances'.
    """
    loads = snapshots.shape[2]
    fields = snapshots.reshape(len(snapshots), -1)
    momenta = region.times(fields)
    correlation = inner(domain.comm, fields, momenta)

    def leading() -> tuple[Array, float]:
        energies = np.diag(correlation).reshape(-1, loads).sum(axis=0)
        sizes = np.sqrt(np.tile(np.where(energies > 0, energies, 1.0), len(correlation) // loads))
        values, vectors = np.linalg.eigh(correlation / np.outer(sizes, sizes))
        kept = np.flatnonzero(values > _RESOLVED * values[-1])[::-1][:count]
        mixtures = vectors[:, kept] / sizes[:, None] / np.sqrt(2 * values[kept])
        share = float(values[kept].sum() / values.sum()) if len(kept) else 0.0
        return np.pad(mixtures, ((0, 0), (0, count - len(kept)))), share

    mixtures, share = on_root(domain.comm, leading)
    return combine(momenta, mixtures), share
