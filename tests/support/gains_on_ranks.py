"""As a script, it stores the optimal gains and fields of a closed loop between two regions."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from dense_reference import random_matrices

import stillwake as sw


def figures():
    system = sw.load_system(random_matrices(3))
    rows = system.velocity.ids
    closed = system.closed_loop(0.2 * system.velocity.random(2).T)
    # The second rank holds none of the forced states.
    regions = {"forcing": rows < 9, "response": rows >= 12}
    harmonic = sw.resolvent(closed, [0.0, 0.7], **regions)
    growth = sw.transient_growth(closed, [0.0, 1.0, 2.0, 3.0], **regions, tolerance=1e-6)
    fields = harmonic.forcings, harmonic.responses, growth.initial, growth.final
    return [harmonic.gains, growth.gains, *map(system.velocity.gather, fields)]


if __name__ == "__main__":
    found = figures()
    if len(found[-1]):
        np.savez(sys.argv[1], *found)
