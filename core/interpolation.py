"""One polynomial in the logarithm of a Reynolds number or a speed, through values at its nodes.

On one mesh, base flows and gains are smooth in log Re, so the error falls geometrically with the
number of nodes, if those crowd towards the ends as Chebyshev's or Leja's do.
"""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.parallel import Array

_CANDIDATES = 1001


def log_weights(nodes: Sequence[float] | Array, x: float) -> Array:
    """The value at x is Σ weight · value. The nodes are positive and distinct, in any order."""
    logs = np.log(nodes)
    gaps = logs[:, None] - logs
    others = ~np.eye(len(logs), dtype=bool)
    ratios = np.divide(np.log(x) - logs, gaps, out=np.ones_like(gaps), where=others)
    return ratios.prod(axis=1)


def next_node(nodes: Sequence[float] | Array) -> float:
    """Leja's point: where, between the outer nodes, the bound on the error is largest."""
    logs = np.log(nodes)
    candidates = np.linspace(logs.min(), logs.max(), _CANDIDATES)
    bounds = np.abs(candidates[:, None] - logs).prod(axis=1)
    # Of two that tie but for rounding, all ranks take the first.
    return float(np.exp(candidates[np.argmax(bounds >= (1 - 1e-9) * bounds.max())]))
