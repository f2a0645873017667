"""As a script, it stores the optimal gains and fields of a closed loop between two regions."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

sys.path.insert(0, str(Path(__file__).parent))
from dense_reference import random_matrices

import stillwake as sw


def among_many():
    """A fast mode that lasts, in a system that is too large for dense methods."""
    swing = np.array([[-0.01, 400.0], [-25.0, -0.01]])
    A = sp.block_diag([swing, sp.diags_array(-np.linspace(1, 50, 450))], format="csr")
    return sw.load_system({"A": A, "B": np.ones((452, 1)), "C": np.ones((1, 452))})


def at_an_open_pole():
    system = sw.load_system({"A": np.eye(2, k=1), "B": np.eye(2)[:, 1:], "C": np.eye(2)[:1]})
    return sw.frequency_response(system.closed_loop(np.ones_like(system.B.T)), [0.0, 1.0])


def figures():
    system = sw.load_system(random_matrices(3))
    rows = system.velocity.ids
    closed = system.closed_loop(0.2 * system.velocity.random(2).T)
    # The second rank holds none of the forced states.
    regions = {"forcing": rows < 9, "response": rows >= 12}
    harmonic = sw.resolvent(closed, [0.0, 0.7], **regions)
    growth = sw.transient_growth(closed, [0.0, 1.0, 2.0, 3.0], **regions, tolerance=1e-6)
    fields = harmonic.forcings, harmonic.responses, growth.initial, growth.final
    others = [sw.transient_growth(large := among_many(), 10).gains, at_an_open_pole()]
    others.append(sw.rightmost(large, 3).eigenvalues)
    return [harmonic.gains, growth.gains, *others, *map(system.velocity.gather, fields)]


if __name__ == "__main__":
    found = figures()
    if len(found[-1]):
        np.savez(sys.argv[1], *found)
