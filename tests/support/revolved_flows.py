"""Small sections, and the 3D meshes that they make when they are revolved or extruded."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

import stillwake as sw
from stillwake.core.files.held import HeldFile
from stillwake.mesh.built_in.gmsh_model import AXIS
from stillwake.mesh.built_in.layering import extruded, revolved
from stillwake.mesh.built_in.solid_geometries import _upper_half
from stillwake.mesh.formats.gmsh.msh_writer import msh_bytes
from stillwake.mesh.raw import RawMesh
from stillwake.mesh.triangulation import FacetGroup

BOUNDARIES = {
    "Inlet": {"type": "inflow", "profile": "uniform"},
    "Outlet": {"type": "outflow"},
    "Sides": {"type": "slip"},
    "Body": {"type": "wall", "forces": True},
}
SLOT = {"type": "slot", "boundary": "Body", "angles": [45, 135]}


@cache
def half_plane(size=0.2, ends=(-1.3, 2.2), top=1.2):
    """Around half a circle of diameter 1. The cells have this size at the circle."""
    mesh = _upper_half(*ends, top, 0.5, lambda x, y: size * (0.25 + 1.5 * np.hypot(x, y)))
    edges = mesh.boundary_facets()[:, :2]
    axis = edges[(np.abs(mesh.points[edges, 1]) < 1e-12).all(axis=1)]
    return replace(mesh, groups=(*mesh.groups, FacetGroup("Axis", AXIS, axis)))


def ball(sectors=12, **shape):
    half = half_plane(**shape)
    return revolved(replace(half, groups=half.groups[:-1]), sectors)


def moved(mesh, turn, shift):
    """Turned by a rotation vector, and then shifted."""
    d = mesh.dimension
    return replace(
        mesh, points=mesh.points @ Rotation.from_rotvec(turn).as_matrix()[:d, :d].T + shift
    )


def case_on(mesh, boundaries=BOUNDARIES, changes=None, **keys):
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
    blocks = {"volumes" if mesh.dimension == 3 else "cells": [mesh.cells]}
    file = HeldFile("mesh", ".msh", msh_bytes(RawMesh(points, groups=mesh.groups, **blocks)))
    tree = {"mesh": file, "reynolds": 10, "boundaries": boundaries} | keys
    return sw.load_case(tree, changes)


def section_case(wavenumber, mesh=None, **keys):
    flow = {"axisymmetric": True, "wavenumber": wavenumber, "force_area": 1.0}
    sides = BOUNDARIES | {"Axis": {"type": "axis"}}
    return case_on(mesh or half_plane(), sides, flow=flow, **keys)


def slab(span, layers):
    """The half plane drawn out along z, with the group Ends."""
    mesh = extruded(half_plane(), np.linspace(0, span, layers + 1))
    faces = mesh.boundary_facets()[:, :3]
    ends = faces[np.ptp(mesh.points[faces, 2], axis=1) == 0]
    return replace(mesh, groups=(*mesh.groups, FacetGroup("Ends", 6, ends)))
