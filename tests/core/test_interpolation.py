import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stillwake.core.interpolation import log_weights, next_node


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(1e-3, 1e4), st.floats(1.01, 20), st.floats(0, 1))
def test_a_polynomial_in_the_logarithm_is_met(low, ratio, place):
    nodes = [low * ratio, low]
    while len(nodes) < 5:
        nodes.append(next_node(nodes))
    quartic = np.polynomial.Polynomial([1, -2, 3, 1, -4])
    values = quartic(np.log(np.array(nodes) / low) / np.log(ratio))
    assert abs(log_weights(nodes, low * ratio**place) @ values - quartic(place)) < 1e-9
    assert log_weights(nodes, nodes[3]).tolist() == [0, 0, 0, 1, 0]


def test_the_nodes_tame_runges_function():
    nodes = [np.exp(-1), np.exp(1)]
    while len(nodes) < 40:
        nodes.append(next_node(nodes))
    values = 1 / (1 + 25 * np.log(nodes) ** 2)
    errors = [
        log_weights(nodes, np.exp(s)) @ values - 1 / (1 + 25 * s**2) for s in np.linspace(-1, 1, 99)
    ]
    assert np.abs(errors).max() < 1e-2
