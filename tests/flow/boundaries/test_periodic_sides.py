"""Periodic sides, against flows that are known exactly."""

import numpy as np
import pytest
from periodic_flows import channel
from small_flows import forces, linearized, said


def test_a_force_drives_poiseuille_flow_whose_walls_share_it(tmp_path):
    linear = linearized(case := channel(tmp_path))
    space = linear.domain.space
    y = space.points[:, 1]
    exact = np.column_stack([4 * y * (1 - y), 0 * y])
    assert space.velocities(linear.steady.velocity) == pytest.approx(exact, abs=1e-10)
    assert linear.steady.pressure == pytest.approx(0, abs=1e-10)
    assert forces(case) == pytest.approx([2 * 0.8 * 2, 0], abs=1e-9)
    assert not said(case)
    assert "periodic, 5 edges, joined to Left at [-2, 0]" in said(case, "fact")
