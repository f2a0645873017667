"""The rates |λ| at the two ends of a spectrum, and those at which a system does its work.

One thin cell makes the fastest rate 1e11, while a flow's own rates stay near 1. So thresholds take
their scales from the slow end, which only solves can see.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from stillwake.core.arnoldi import Arnoldi
from stillwake.core.blocks import inner
from stillwake.core.halo import rows_times
from stillwake.core.runtime.parallel import Array
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply, own_rows
from stillwake.core.system import System, mass_roots, random_load, state_norm

# Enough for the order of magnitude.
_POWER_STEPS = 6
_ARNOLDI_STEPS = 24
# Products with A keep ten digits of the slow modes up to this ratio of rates.
_STIFF = 1e6
# From this ratio on, a solution that is large beside its source may already lack those digits.
_NEARLY_STIFF = 1e3
# Integrators in a row amplify a load by more than the first. Beyond the second, a solve keeps no
# digit of any other mode.
_CHAINED, _BLINDING = 1e3, 1e14
_MOST_DECADES = 30
# The pole that stands in for 0 where A is singular, as a share of the slowest row's rate.
_BESIDE_ZERO = 1e-6
# From this size on, a factorisation is worth sparing if the rows' rates spread no further than
# this. Those of the built-in meshes spread by 1e2 to 2e4.
_LARGE = 20_000
_ORDINARY_SPREAD = 1e5
# A mode matters if it has this share of the static gain, or of 1.
_SIGNIFICANT = 1e-6
# The own rate lies no further than this above the slowest mode that matters.
_REACH = 1e4


@dataclass(frozen=True)
class Rates:
    """`own` is typical of the slowest modes that carry the inputs to the outputs.

    It is None for a large system on an ordinary mesh, which is not stiff.
    """

    own: float | None
    fastest: float

    @property
    def stiff(self) -> bool:
        """Whether products with A would drown the slow modes in rounding errors."""
        return self.own is not None and self.fastest > _STIFF * self.own

    @property
    def nearly_stiff(self) -> bool:
        """Whether they may do so for a solution that is large beside its source."""
        return self.own is not None and self.fastest > _NEARLY_STIFF * self.own


class _Modes(NamedTuple):
    rates: Array
    static_gains: Array


def system_rates(system: System) -> Rates:
    return Rates(None, fastest_rate(system)) if looks_ordinary(system) else solved_rates(system)


def solved_rates(system: System) -> Rates:
    """With the own rate, which takes a factorisation."""
    fastest = fastest_rate(system)
    with system.solver() as solver:
        shift = _factor_at_zero(system, solver, fastest)
        if shift and (chain := _rate_of_a_chain(system, solver, shift, system.B, _CHAINED)):
            return Rates(chain, max(fastest, chain))
        modes = _slow_modes(system, solver, shift)
    # An integrator has no rate.
    rates, gains = (part[modes.rates > 1e-2 * shift] for part in modes)
    rates = np.sort(rates[gains >= _SIGNIFICANT * min(gains.max(initial=0.0), 1.0)])
    if not len(rates):
        return Rates(shift / _BESIDE_ZERO or fastest, fastest)
    # Unless the Krylov space is complete, only the slower half of its Ritz values is near any mode.
    converged = rates if len(modes.rates) == system.order else rates[: (len(rates) + 1) // 2]
    typical = converged[(len(converged) - 1) // 2]
    return Rates(float(min(typical, _REACH * rates[0])), fastest)


def _rate_of_a_chain(
    system: System, solver: ShiftedSolver, shift: float, B: Array, excess: float
) -> float:
    """That at which integrators in a row feed each other, or 0 if the loads B drive no such row.

    Its poles are all 0, and hide the others. It shows in σ‖(σM − A)⁻¹B‖ / ‖M⁻¹B‖, which is about 1
    for single integrators, and grows as a power of 1/σ below that rate: at the `shift` by `excess`.
    """
    at_once = state_norm(system, system.mass.solve(B))
    rate = 0.0
    for _ in range(_MOST_DECADES):
        with np.errstate(over="ignore"):
            if shift * state_norm(system, solver.solve(B)) <= (2 if rate else excess) * at_once:
                break
        shift = rate = solver.factor_near(10 * shift, shift)
    return rate


def looks_ordinary(system: System) -> bool:
    """Whether the system is large, and nothing in its rows hints at stiffness."""
    if system.velocity.size <= _LARGE:
        return False
    slowest, fastest = row_rates(system)
    return fastest <= _ORDINARY_SPREAD * slowest


def fastest_rate(system: System) -> float:
    """About the greatest |λ|."""
    return _growths(system, lambda x: system.mass.solve(system.apply(x)))[-1] or 1.0


def operator_size(system: System) -> float:
    """About the norm of M⁻¹ΠA, which may far exceed the greatest |λ|."""
    return max(_growths(system, lambda x: system.mass.solve(system.apply(x)))) or 1.0


def slowest_rate(system: System, solver: ShiftedSolver, fastest: float) -> float:
    """About the least |λ|, or a very slow rate if an eigenvalue is zero, or that of its chain."""
    shift = _factor_at_zero(system, solver, fastest)
    if shift and (chain := _rate_of_a_chain(system, solver, shift, random_load(system), _BLINDING)):
        return min(chain, fastest)
    growth = _growths(system, lambda x: solver.solve(multiply(system.M, x)))[-1]
    return min(1 / growth, fastest)


def _factor_at_zero(system: System, solver: ShiftedSolver, fastest: float) -> float:
    return solver.factor_near(0.0, _BESIDE_ZERO * min(row_rates(system)[0], fastest))


def row_rates(system: System) -> tuple[float, float]:
    """The least that is not zero, and the greatest, of the sums Σ|A_ij| / √(M_ii M_jj)."""
    comm, roots = system.comm, mass_roots(system)[:, 0]
    sums = rows_times(comm, abs(own_rows(system.A)), 1 / roots) / roots
    slowest = comm.allreduce(float(sums[sums > 0].min(initial=np.inf)), MPI.MIN)
    return slowest, comm.allreduce(float(sums.max(initial=0.0)), MPI.MAX)


def _growths(system: System, apply: Callable[[Array], Array]) -> list[float]:
    """The growth in each step of a power iteration."""
    x = system.mass.solve(random_load(system))
    growths = []
    for _ in range(_POWER_STEPS):
        x = apply(x / state_norm(system, x))
        growths.append(state_norm(system, x))
        if not growths[-1]:
            break
    return growths


def _slow_modes(system: System, solver: ShiftedSolver, shift: float) -> _Modes:
    """Ritz values of (shift M − A)⁻¹M from a mixture of the inputs, with what the outputs read."""
    comm = system.comm
    readings = [np.zeros((system.outputs, 0))]

    def solve_and_read(_: Array, load: Array) -> Array:
        image = solver.solve(load)
        readings.append(inner(comm, system.C.T, image))
        return image

    mixture = np.random.default_rng(0).uniform(0.5, 1.0, (system.inputs, 1))
    space = Arnoldi(system, solve_and_read, solver.solve(system.B @ mixture))
    theta, Y = np.linalg.eig(space.grow(_ARNOLDI_STEPS))
    # The others are rounding error.
    seen = np.abs(theta) > 1e-14 * np.abs(theta).max(initial=0.0)
    shares = space.length * np.abs(np.linalg.pinv(Y)[:, :1]).ravel()
    sizes = np.linalg.norm(np.hstack(readings) @ Y, axis=0) * shares
    return comm.bcast(_Modes(np.abs(shift - 1 / theta[seen]), sizes[seen] / np.abs(theta[seen])))
