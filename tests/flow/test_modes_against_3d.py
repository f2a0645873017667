"""A mode on a section is that of the revolved or extruded mesh, to the meshes' error."""

from contextlib import closing

import numpy as np
import pytest
from dense_reference import relative
from revolved_flows import BOUNDARIES, SLOT, ball, case_on, half_plane, section_case, slab
from small_flows import linearized, meshed

from stillwake.core.eigen.spectrum import rightmost
from stillwake.core.sparse import multiply
from stillwake.flow.devices.actuators import Slot
from stillwake.flow.revolution import frame_of, mode_in_3d
from stillwake.mesh.sampling import sampling_matrix

pytestmark = pytest.mark.slow

OMEGA, BETA = 1.0, 2.0
SLIP = {"type": "slip"}


class WavySlot(Slot):
    def action(self, domain):
        even = super().action(domain)
        wave = np.cos(BETA * domain.space.points[:, 2])
        return even._replace(wall=even.wall * np.repeat(wave, 3))


def probes(*z):
    return [
        {"type": kind, "at": [0.9, 0.5, *z]} for kind in ("velocity-x", "velocity-y", "pressure")
    ]


def response(linear):
    """For each input, the readings at OMEGA and the energy of the flow."""
    system = linear.system
    with system.solver(complex_shifts=True) as solver:
        solver.factor(1j * OMEGA)
        X = solver.solve(system.B.astype(complex))
    w = linear.fields(X) + linear.lifting / (1 + 1j * OMEGA * linear.instruments.lags)
    energies = np.sum(w.conj() * multiply(linear.domain.equations.M, w), axis=0).real
    return (system.C @ X + system.D).T, energies


def assert_same_mode(section, mesh, solid):
    """Inverse iteration in 3D, from the section's rightmost mode, must stay with that mode."""
    spectrum = rightmost(section.fluid)
    value = spectrum.eigenvalues[0]
    coordinates, points = section.domain.space.coordinates, solid.domain.space.points
    frame = frame_of(coordinates)
    places, phi = frame.of(points) if coordinates.axisymmetric else (points[:, :2], points[:, 2])
    mode = section.domain.space.by_node(section.fields(spectrum.modes[:, 0]))
    field = mode_in_3d(coordinates, frame, sampling_matrix(mesh, places)[0] @ mode, phi)
    start = x = solid.domain.P.T @ field.reshape(-1, 1)
    M = solid.fluid.M
    with solid.fluid.solver(complex_shifts=True) as solver:
        solver.factor(value)
        for _ in range(4):
            load = multiply(M, x)
            image = solver.solve(load)
            shift, x = np.vdot(load, x) / np.vdot(load, image), image
    assert abs(shift) < 3e-3 * abs(value)
    both = np.hstack([start, x])
    products = np.abs(both.conj().T @ multiply(M, both))
    assert products[0, 1] ** 2 > 0.999 * products.diagonal().prod()


def assert_same_response(section, readings, energy):
    (own_readings,), (own_energy,) = response(section)
    assert relative(own_readings, readings) < 0.05
    assert own_energy == pytest.approx(energy, rel=0.05)


@pytest.fixture(scope="module")
def rings():
    """The flow around a ball, and its response to one ring for each m."""
    actuators = [SLOT | {"type": "ring", "wavenumber": m} for m in range(3)]
    with closing(linearized(case_on(ball(), actuators=actuators, sensors=probes(0)))) as solid:
        yield solid, *response(solid)


@pytest.mark.parametrize("m", range(3))
def test_a_section_has_the_mode_and_the_response_of_its_revolved_mesh(rings, m):
    solid, readings, energies = rings
    case = section_case(m, actuators=[SLOT], sensors=probes())
    with closing(linearized(case)) as section:
        assert_same_mode(section, meshed(case).mesh, solid)
        assert_same_response(section, readings[m], energies[m])


def test_a_spanwise_mode_is_that_of_half_a_wave_between_slip_ends():
    span, sides = np.pi / BETA, BOUNDARIES | {"Axis": SLIP}
    slot = WavySlot(boundary="Body", angles=SLOT["angles"])
    extruded = case_on(slab(span, 4), sides | {"Ends": SLIP}, actuators=[slot], sensors=probes(0))
    case = case_on(
        half_plane(), sides, flow={"wavenumber": BETA}, actuators=[SLOT], sensors=probes()
    )
    with closing(linearized(case)) as section, closing(linearized(extruded)) as solid:
        assert_same_mode(section, meshed(case).mesh, solid)
        (readings,), (energy,) = response(solid)
        # The mean of cos² along the span is a half.
        assert_same_response(section, readings, energy / (span / 2))
