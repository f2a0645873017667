"""What an LQG loop can do with its devices at given sites, judged on a small model.

Unit white noise enters the flow through the disturbances, or else where the inputs do, and the
sensors have noise of their own. The H2 cost is the mean of zᵀQ z + uᵀR u under the best controller
(Chen and Rowley, JFM 681, 2011).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.solver import Method, solve_riccati
from stillwake.control.synthesis.margins import disk_margins
from stillwake.core.blocks import inner
from stillwake.core.eigen.rates import Rates, system_rates
from stillwake.core.orthogonalisation import InnerProduct
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.runtime.progress import Progress
from stillwake.core.system import System
from stillwake.reduction.inverted import inverted_projection
from stillwake.reduction.statespace import StateSpace
from stillwake.reduction.truncation import balancing

_TOLERANCE, _SMALL_ACCURACY = 1e-6, 1e-7
# The model keeps the LQG-balanced states above this share of the largest, or of 1.
_FLOOR = 1e-4
# Columns of Z that add less than this to the others are left out.
_DEPENDENT = 1e-10
# A stiff system is matched this far above the rates that matter. Modes that are so many times
# faster again follow the input at once: a controller cannot tell the difference.
_ABOVE_RATES, _INSTANT = 10, 1e3


class Layout(NamedTuple):
    """The site of each part of an actuator, and of each sensor."""

    actuators: tuple[int, ...]
    sensors: tuple[int, ...]


class Score(NamedTuple):
    cost: float
    margin: float


UNSTABLE = Score(math.inf, 0.0)


@dataclass(frozen=True, eq=False)
class Sites:
    """A `system` with an input for each actuator's site, and an output for each sensor's.

    `E` is the outputs' term in the rate of the actions, and `objectives` is this rank's part of
    √Q C. `inputs` has the input of each part: a second part takes in the `fluxes` of the first.
    The rest belongs to the devices, wherever they are. `rates` are the |λ| that matter.
    `disturbances` has this rank's rows of B_w.
    """

    system: System
    E: Array
    objectives: Array
    fluxes: Array
    inputs: tuple[int, ...]
    lags: Array
    input_weight: Array
    sensor_weight: Array
    rates: Array
    disturbances: Array | None = None
    method: Method = "rational"

    @property
    def Bw(self) -> Array:
        return self.system.B[:, :0] if self.disturbances is None else self.disturbances

    def mixing(self, parts: tuple[int, ...]) -> Array:
        """From the inputs to the sites."""
        mixing = np.zeros((self.system.inputs, len(self.lags)))
        for part, (site, column) in enumerate(zip(parts, self.inputs, strict=True)):
            first = parts[self.inputs.index(column)]
            is_first = part == self.inputs.index(column)
            mixing[site, column] += 1.0 if is_first else -self.fluxes[first] / self.fluxes[site]
        return mixing


def _projected(sites: Sites, Z: Array, moving: str, rates: Rates) -> StateSpace:
    """On the span of Z: from all inputs and the disturbances, to all outputs and the objectives."""
    comm = sites.system.comm
    C = np.vstack([sites.system.C, sites.objectives])
    D = np.pad(sites.system.D, ((0, len(sites.objectives)), (0, sites.Bw.shape[1])))
    system = replace(sites.system, B=np.hstack([sites.system.B, sites.Bw]), C=C, D=D)
    product = InnerProduct(comm, system)
    V = product.orthonormal(product.normalised(Z), noise=_DEPENDENT).X
    if not rates.stiff:
        A = inner(comm, V, system.apply(V))
        return StateSpace(A, inner(comm, V, system.B), inner(comm, C.T, V), D)
    anchor = _ABOVE_RATES * float(sites.rates.max())
    if moving == "sensors":
        return inverted_projection(system, V, anchor, _INSTANT)
    dual = inverted_projection(system.dual, V, anchor, _INSTANT)
    return StateSpace(dual.A.T, dual.C.T, dual.B.T, dual.D.T)


class SiteModel:
    """A model that holds for one family of a layout's devices, and for all sites of the other.

    The filter's Riccati solution spans all that a few inputs stir up, so any number of outputs can
    be read from it. By duality, the regulator's gives what any input does to a few outputs.
    """

    def __init__(self, sites: Sites, layout: Layout, moving: str, progress: Progress) -> None:
        self._sites, system = sites, sites.system
        B = np.hstack([system.B @ sites.mixing(layout.actuators), sites.Bw])
        sensed = system.C[list(layout.sensors)] / np.sqrt(sites.sensor_weight)[:, None]
        C = np.vstack([sites.objectives, sensed])
        plant = replace(system, B=B, C=C, D=np.zeros((len(C), B.shape[1])))
        if moving == "sensors":
            plant = replace(system.dual, B=C.T, C=B.T, D=plant.D.T)
        Z = solve_riccati(plant, method=sites.method, tolerance=_TOLERANCE, progress=progress).Z
        every = _projected(sites, Z, moving, system_rates(plant.dual))
        A = every.A
        B_all, Bw = np.hsplit(every.B, [system.inputs])
        C_all, Cz = np.vsplit(every.C, [system.outputs])
        self._D = every.D[: system.outputs, : system.inputs]
        b = np.hstack([B_all @ sites.mixing(layout.actuators), Bw])
        c = np.vstack([Cz, C_all[list(layout.sensors)] / np.sqrt(sites.sensor_weight)[:, None]])
        if moving == "sensors":
            c = np.vstack([c, C_all * math.sqrt(len(layout.sensors) / len(C_all))])
        else:
            b = np.hstack([b, B_all * math.sqrt(len(layout.actuators) / B_all.shape[1])])
        self._shift = 0.87 * float(sites.rates.max())
        left, right = on_root(system.comm, lambda: self._balancing(A, b, c))
        self._A, self._B, self._C, self._Cz = (
            left.T @ A @ right,
            left.T @ B_all,
            C_all @ right,
            Cz @ right,
        )
        self._Bw = left.T @ Bw
        low, high = sites.rates.min(), sites.rates.max()
        near = np.geomspace(0.4 * low, 2 * high, round(math.log(5 * high / low) / 0.015))
        self._omega = np.union1d(near, np.geomspace(low / 50, 50 * high, 40))
        poles, self._modes = np.linalg.eig(self._A)
        self._inverse = np.linalg.inv(self._modes)
        self._resolvent = 1 / (1j * self._omega[:, None] - poles)
        self._regulators: dict[tuple[int, ...], tuple[Array, float] | None] = {}

    @property
    def order(self) -> int:
        return len(self._A)

    def score(self, layout: Layout) -> Score:
        sites, rows, order = self._sites, list(layout.sensors), self.order
        mixing = sites.mixing(layout.actuators)
        B, C = self._B @ mixing, self._C[rows]
        if layout.actuators not in self._regulators:
            self._regulators[layout.actuators] = self._regulator(B)
        regulator = self._regulators[layout.actuators]
        P = self._solve(self._A, C.T / np.sqrt(sites.sensor_weight), self._noise_input(B))
        if regulator is None or P is None:
            return UNSTABLE
        gain, state_cost = regulator
        K, L = gain[:, :order], P @ C.T / sites.sensor_weight
        cost = state_cost + float(sites.input_weight @ np.diag(K @ P @ K.T))

        # With Φ = (s − A)⁻¹ and the plant F, S = I − (I + KΦB)⁻¹ KΦL (I + CΦL)⁻¹ F.
        m, s = len(K), 1j * self._omega[:, None, None]
        both = self._response(np.vstack([K, C]), np.hstack([B, L]))
        lagging = 1 / (1 + s * sites.lags)
        feedthrough = self._D[rows] @ mixing + s * (sites.E[rows] @ mixing * (sites.lags > 0))
        F, loop = (both[:, m:, :m] + feedthrough) * lagging, both[:, :m, :m] + gain[:, order:]
        filtered = both[:, :m, m:] @ np.linalg.solve(np.eye(len(C)) + both[:, m:, m:], F)
        S = np.eye(m) - np.linalg.solve(np.eye(m) + loop * lagging, filtered)
        return Score(cost, disk_margins(self._omega, np.asarray(S, complex)).disk)

    def _regulator(self, B: Array) -> tuple[Array, float] | None:
        """The gain on the states and then on each action, and the cost if the state were known."""
        lags, R, (order, m) = self._sites.lags, self._sites.input_weight, B.shape
        rates = 1 / np.where(lags > 0, lags, 1 / self._shift)
        A = np.block([[self._A, B * (lags > 0)], [np.zeros((m, order)), -np.diag(rates)]])
        driven = np.vstack([B * (lags == 0), np.diag(rates * (lags > 0))])
        X = self._solve(A.T, driven / np.sqrt(R), np.pad(self._Cz, ((0, 0), (0, m))).T)
        if X is None:
            return None
        Bw = self._noise_input(B)
        return driven.T @ X / R[:, None], float(np.trace(Bw.T @ X[:order, :order] @ Bw))

    def _noise_input(self, B: Array) -> Array:
        return self._Bw if self._Bw.size else B

    def _response(self, left: Array, right: Array) -> ComplexArray:
        residues = (left @ self._modes).T[:, :, None] * (self._inverse @ right)[:, None, :]
        return (self._resolvent @ residues.reshape(self.order, -1)).reshape(-1, *residues.shape[1:])

    def _solve(self, T: Array, b: Array, c: Array) -> Array | None:
        return solve_small_riccati(T, b, c, self._shift, _SMALL_ACCURACY)

    def _balancing(self, A: Array, B: Array, C: Array) -> tuple[Array, Array]:
        B, C = np.linalg.qr(B.T, mode="r").T, np.linalg.qr(C, mode="r")
        factors = []
        for Y in (self._solve(A.T, B, C.T), self._solve(A, C.T, B)):
            if Y is None:
                raise ComputationError(
                    "The Riccati equation of the sites' small model did not converge."
                )
            squares, directions = np.linalg.eigh(Y)
            factors.append(directions * np.sqrt(squares.clip(min=0)))
        values, U, V = balancing(factors[0].T @ factors[1])
        kept = values > _FLOOR * min(values[0], 1.0)
        return factors[0] @ U[:, kept], factors[1] @ V[:, kept]
