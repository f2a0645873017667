"""A curve with the weight 2πr stands for its surface of revolution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stillwake.mesh.boundaries.outline import Curve
from stillwake.mesh.boundaries.sides import joined


def revolved(points):
    """Each second point is the middle of an edge."""
    edges = np.arange(0, len(points) - 1, 2)[:, None] + [0, 2, 1]
    return Curve(edges, points[edges]).weighted(lambda x: 2 * np.pi * x[..., 1])


def half_circle(edges=24):
    angles = np.linspace(np.pi, 0, 2 * edges + 1)
    return revolved(np.column_stack([np.cos(angles), np.sin(angles)]))


def test_a_half_circle_has_the_area_and_the_volume_of_a_sphere():
    sphere = joined([half_circle()[:7], half_circle()[7:]])
    assert sphere.measure == pytest.approx(4 * np.pi, rel=1e-5)
    assert sphere.flux(sphere.points * [1, 0]) == pytest.approx(4 * np.pi / 3, rel=1e-5)
    assert [sphere.length, sphere.size] == pytest.approx([np.pi, np.pi], rel=1e-5)


@settings(max_examples=10, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_tangents_carry_no_flux_and_exist_on_the_axis(seed):
    random = np.random.default_rng(seed)
    points = half_circle(6).points + random.uniform(-0.02, 0.02, (13, 2))
    points[[0, -1], 1] = 0.0
    body = revolved(points)
    assert np.abs(np.sum(body.flux_weights * body.tangents, axis=1)[1:-1]).max() < 1e-14
    np.testing.assert_allclose(body.tangents[[0, -1]], body.drawn.tangents[[0, -1]])

    axis = revolved(np.outer(np.linspace(0, 1, 5), [1.0, 0.0]))
    assert axis.measure == 0
    np.testing.assert_allclose(axis.tangents, np.tile([-1.0, 0.0], (5, 1)))


def test_a_disc_without_thickness_has_two_faces_and_a_profile():
    disc = revolved(np.outer([0, 1, 2, 3, 4, 3, 2, 1, 0], [0.0, 0.25]))
    assert disc.measure == pytest.approx(2 * np.pi)
    rows, _ = disc.profile(np.ones(4))
    assert rows[:, 1] == pytest.approx([0.25, 0.75, 1.25, 1.75])
