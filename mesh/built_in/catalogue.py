"""The built-in geometries by name, and the sizes of their levels."""

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.built_in.benard import box_with_unknowns
from stillwake.mesh.built_in.step import step_with_unknowns
from stillwake.mesh.triangulation import Triangulation

DIMENSIONS = {
    "channel": 2,
    "cylinder": 2,
    "dfg": 2,
    "dfg3d": 3,
    "sphere": 3,
    "step": 2,
    "benard": 2,
    "sphere-section": 2,
}
# By dimension. Stored folders are known by their level, so these stay as they are.
_UNKNOWNS_BY_LEVEL = {2: (2_000, 4_800, 12_300, 28_900), 3: (18_000, 44_000, 105_000)}
# About the ratio between the listed levels.
_GROWTH_PER_LEVEL = 2.4


def expected_unknowns(level: int, dimension: int = 2) -> int:
    """The free velocity unknowns that a level aims at, in every geometry of a dimension."""
    if level < 0:
        raise InputError(f"There is no mesh level {level}. Use 0 (the coarsest) or more.")
    sizes = _UNKNOWNS_BY_LEVEL[dimension]
    listed = min(level, len(sizes) - 1)
    return round(sizes[listed] * _GROWTH_PER_LEVEL ** (level - listed))


def build_geometry(name: str, level: int) -> Triangulation:
    """Mesh a built-in geometry, with the groups that its case names."""
    if name not in DIMENSIONS:
        raise InputError(f"There is no geometry {name!r}. Use one of: {', '.join(DIMENSIONS)}.")
    if name == "step":
        return step_with_unknowns(expected_unknowns(level))
    if name == "benard":
        return box_with_unknowns(expected_unknowns(level))
    # gmsh is slow to load, and a stored mesh does not need it.
    from stillwake.mesh.built_in import geometries, solid_geometries

    module = geometries if DIMENSIONS[name] == 2 else solid_geometries
    return module.mesh_with_unknowns(name, expected_unknowns(level, DIMENSIONS[name]))
