"""Results as DOLFINx Functions, in the caller's space, and a loop that is closed with them."""

import re

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from commands import ROOT, SUPPORT, python
from dolfinx.fem import functionspace
from functions_on_ranks import check_duct, check_gain_and_sensors, integral, near, parts
from plates import fence
from script_inputs import DUCT, box, given, rectangle

import stillwake as sw

P2 = ("Lagrange", 2, (2,))


@pytest.fixture(scope="module")
def duct(tmp_path_factory):
    return sw.Study(sw.load_case(DUCT, mesh=given(rectangle())), tmp_path_factory.mktemp("duct"))


def test_each_function_means_what_it_says(tmp_path):
    study = check_duct(tmp_path)
    own = study.functions()
    real, imaginary = parts(own.modes[0])
    assert near(integral(real**2 + imaginary**2), 1)
    assert near(integral(own.pressure), 1.6)


@pytest.mark.parametrize("flow", ["duct", pytest.param("periodic", marks=pytest.mark.slow)])
def test_they_mean_the_same_on_two_ranks(tmp_path, flow):
    assert "checked" in python(SUPPORT / "functions_on_ranks.py", tmp_path, flow, ranks=2)


def test_only_the_stages_that_are_read_are_done(duct):
    assert near(integral(duct.functions().base_flow[0]), 4 / 3)
    assert sw.load_result(duct.folder).spectrum is None


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        ({"diagonal": dolfinx.mesh.DiagonalType.left}, P2),
        ({"cells": (5, 7)}, P2),
        ({"cell": "quadrilateral"}, P2),
        ({}, ("Lagrange", 3, (2,))),
        ({}, ("BDM", 2)),
    ],
)
def test_another_mesh_or_element_is_interpolated_into_with_a_warning(duct, mesh, element):
    V = functionspace(rectangle(**mesh), element)
    with pytest.warns(UserWarning, match="interpolated"):
        found = duct.functions(V)
    y = ufl.SpatialCoordinate(V.mesh)[1]
    assert not found.is_exact
    assert integral((found.base_flow - ufl.as_vector([4 * y * (1 - y), 0])) ** 2) < 1e-20


def test_a_space_that_cannot_hold_them_is_refused(duct):
    mesh, shifted = rectangle(), rectangle()
    shifted.geometry.x[:, 0] += 1
    for spaces, words in [
        ([mesh], "V must be a dolfinx.fem.FunctionSpace, not Mesh"),
        ([functionspace(mesh, ("Lagrange", 2))], r"shape \(\). Give a space of \(2,\)"),
        ([functionspace(mesh, P2).sub(0)], "collapse"),
        ([functionspace(box(), P2)], "must be 2D"),
        ([functionspace(shifted, P2)], r"outside the case's, to \[3, "),
        ([None, functionspace(mesh, P2)], "values of Q"),
    ]:
        with pytest.raises(sw.InputError, match=words):
            duct.functions(*spaces)


@pytest.mark.slow
def test_a_flow_in_3d_keeps_its_flux_and_its_pressure(tmp_path):
    study = sw.Study(sw.load_case(DUCT, mesh=given(mesh := box())), tmp_path)
    own, found = study.functions(), study.functions(functionspace(mesh, ("Lagrange", 2, (3,))))
    assert found.is_exact
    assert near(integral(found.base_flow**2), integral(own.base_flow**2))
    assert near(integral(found.pressure**2), integral(own.pressure**2))


@pytest.mark.slow
def test_the_two_faces_of_a_plate_keep_their_own_pressures(tmp_path):
    study = sw.Study(fence(tmp_path, (0, -0.5), (0, 0.5)), tmp_path / "run")
    own = study.functions()
    copied = study.functions(functionspace(own.V.mesh, P2))
    assert copied.is_exact and integral((copied.pressure - own.pressure) ** 2) < 1e-24


@pytest.mark.slow
def test_a_temperature_is_one_more_component_whatever_its_weight_in_the_energy(tmp_path):
    class Cooling(sw.Term):
        def form(self, flow, v):
            return -(flow.temperature**3) * flow.temperature_test * flow.ds("Walls")

    sides = DUCT["boundaries"] | {"Inlet": DUCT["boundaries"]["Inlet"] | {"temperature": 1}}
    keys = {
        "boundaries": sides,
        "flow": {"speed": 3.0},
        "temperature": {"prandtl": 1.0, "richardson": 0.5},
        "terms": [Cooling()],
        "actuators": [{"type": "heater", "at": [0.7, 0.5], "radius": 0.3}],
        "sensors": [{"type": "temperature", "at": [1.5, 0.5]}],
    }
    study = sw.Study(sw.load_case(DUCT | keys, mesh=given(mesh := rectangle())), tmp_path)
    both, _, _ = check_gain_and_sensors(study, functionspace(mesh, (*P2[:2], (3,))), np.ones(1))
    temperature = study.functions(functionspace(mesh, P2[:2])).base_flow
    assert near(integral(temperature), integral(both.base_flow[2])) and integral(temperature) < 1.8


@pytest.mark.slow
def test_the_example_stills_a_wake_in_its_own_time_stepper_on_one_rank_and_on_two(tmp_path):
    energies = []
    for ranks in (1, 2):
        said = python(ROOT / "examples" / "dolfinx_loop.py", ranks=ranks, cwd=tmp_path)
        energies.append(np.array(re.findall(r"energy = (\S+)", said), float))
    start, _, switch_on, *_, end = energies[0]
    assert switch_on > 3 * start and end < 1e-5 * switch_on
    assert energies[1] == pytest.approx(energies[0], rel=1e-4)
