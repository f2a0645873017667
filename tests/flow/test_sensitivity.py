"""The adjoint modes, against shifted eigenvalues, lifted slots and the published wavemaker."""

from dataclasses import replace

import meshio
import numpy as np
import pytest

import stillwake as sw
from stillwake.core.sparse import from_rows, multiply, own_rows
from stillwake.flow.sensitivity import slot_controllability, wall_traction
from stillwake.stages.linearize import LINEARIZE


def test_the_adjoint_predicts_the_shift_of_the_eigenvalue_with_the_viscosity(channel):
    linear, spectrum, step = channel._product(LINEARIZE), channel.spectrum, 1e-7
    w, v, system = spectrum.adjoint[:, 0], spectrum.modes[:, 0], linear.fluid
    assert w @ multiply(system.M, v) == pytest.approx(1)
    matrices = [
        linear.domain.free_jacobian(linear.steady.velocity, linear.steady.viscosity + change)
        for change in (step, -step)
    ]
    above, below = (sw.rightmost(replace(system, A=A), 1).eigenvalues[0] for A in matrices)
    predicted = w @ (multiply(matrices[0], v) - multiply(matrices[1], v))
    assert predicted == pytest.approx(above - below, rel=1e-4)


def test_the_wavemaker_bounds_the_shift_by_a_local_feedback(channel):
    linear, spectrum = channel._product(LINEARIZE), channel.spectrum
    system, space = linear.fluid, linear.domain.space
    stored = meshio.read(channel.folder / "fields" / "wavemaker.vtu").point_data["wavemaker1"]
    node = np.flatnonzero(space.nodes.ids == stored.argmax())[0]
    picks = linear.domain.P[[2 * node, 2 * node + 1]]
    # Of all real feedbacks at one node, a complex combination of these four is the strongest.
    shifts = []
    for i, j in np.ndindex(2, 2):
        A = from_rows(
            system.comm, own_rows(system.A) + 1e-7 * picks[[i]].T @ picks[[j]], picks.shape[1]
        )
        shifts.append(
            sw.rightmost(replace(system, A=A), 1).eigenvalues[0] - spectrum.eigenvalues[0]
        )
    assert np.linalg.norm(shifts) / 1e-7 == pytest.approx(stored.max(), rel=1e-3)


def test_the_traction_gives_the_reach_of_any_slot_without_its_lifting(channel):
    linear, spectrum = channel._product(LINEARIZE), channel.spectrum
    traction = wall_traction(linear, spectrum.eigenvalues[0], spectrum.adjoint)
    lifted = spectrum.adjoint.T @ linear.fluid.B
    np.testing.assert_allclose(traction.T @ linear.instruments.wall, lifted, rtol=1e-7)
    wall, Phi = linear.domain.curves["Body"], linear.instruments.wall[:, 0]
    angles = wall.angles()[np.searchsorted(wall.nodes, wall.middles)]
    within = slot_controllability(linear, traction, "Body")[(angles > 50) & (angles < 80)]
    per_flux = abs(lifted[0, 0]) / (linear.domain.flux_weights @ Phi)
    assert per_flux == pytest.approx(within.mean(), rel=0.1)


@pytest.mark.slow
def test_the_cylinder_at_re_50_has_two_lobes_across_its_bubble(tmp_path):
    """The shape that Giannetti and Luchini found (JFM 581, 2007), and little beside it."""
    sw.run(sw.load_case("cylinder", {"mesh.level": 1}, reynolds=50), tmp_path, until="spectrum")
    grid, steady = (meshio.read(tmp_path / "fields" / f"{n}.vtu") for n in ("wavemaker", "steady"))
    (x, y, _), size = grid.points.T, grid.point_data["wavemaker1"]
    upper, lower = (grid.points[np.argmax(size * (side * y > 0)), :2] for side in (1, -1))
    bubble_end = x[steady.point_data["velocity"][:, 0] < -1e-6].max()
    np.testing.assert_allclose(upper, lower * [1, -1], atol=1e-9)
    assert 1.5 < upper[0] < bubble_end and 0.3 < upper[1] < 0.8
    assert size[np.abs(y) < 1e-9].max() < 0.8 * size.max()
    assert size[(x < -0.5) | (x > 7) | (np.abs(y) > 2)].max() < 0.1 * size.max()
    adjoint = meshio.read(tmp_path / "fields" / "adjoint.vtu").point_data
    peak = np.hypot(*(np.linalg.norm(adjoint[f"adjoint1_{p}"], axis=1) for p in ("real", "imag")))
    assert np.hypot(x, y)[peak.argmax()] < 1.2
