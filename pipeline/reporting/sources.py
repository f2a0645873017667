"""The files of a run folder that the report draws on. Any of them may be lost."""

import tomllib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.mesh.level_sets import section
from stillwake.mesh.triangulation import Triangulation
from stillwake.reporting.mirror import Mirror
from stillwake.store.results import Result

# Distances from faces to the hull's planes that are held at once: 80 MB.
_MOST_DISTANCES = 10**7
# The faces of a curved outer wall lie inside its hull by less than this share of their size.
_HULL_DEPTH = 0.2
# The stages whose fields go as cos mθ. All others are the same around the axis.
_OF_MODES = ("spectrum", "resolvent", "growth")


class LostSourceError(Exception):
    """Costs the page the pictures of one file, and no more."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} is missing or damaged, so the pictures that need it are left out. "
            "Running the same command again rebuilds it."
        )


def read_case(folder: Path) -> dict[str, Any]:
    """Unchecked, since the case may name types that only its user's script defines."""
    try:
        return tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


class Sources:
    """`across` is the axis across which a 3D flow is sliced."""

    def __init__(self, result: Result, across: int = 2) -> None:
        self.across = across
        self.result = result
        self.case = read_case(result.folder)
        self._records: dict[str, dict[str, np.ndarray]] = {}

    def has(self, name: str) -> bool:
        return (self.result.folder / name).exists()

    def setting(self, table: str, key: str) -> float | None:
        """A number in case.toml; None for "auto" and the like."""
        values = self.case.get(table)
        value = values.get(key) if isinstance(values, dict) else None
        return float(value) if isinstance(value, int | float) else None

    @property
    def has_temperature(self) -> bool:
        return isinstance(self.case.get("temperature"), dict)

    def holds(self, stage: str, name: str) -> bool:
        """For an array that records of an earlier release, or of other cases, do not have."""
        with suppress(LostSourceError):
            return self.array(stage, name) is not None
        return False

    def array(self, stage: str, name: str) -> np.ndarray:
        file = f"stages/{stage}.npz"
        if stage not in self._records:
            try:
                self._records[stage] = read_own_arrays(self.result.folder / file)
            except InputError:
                self._records[stage] = {}
        if name not in self._records[stage]:
            raise LostSourceError(file)
        return self._records[stage][name]

    def field(self, stage: str, name: str) -> np.ndarray:
        """An array with a row for each node of `mesh`."""
        values = self.array(stage, name)
        if values.shape[:1] != self.whole_mesh.points.shape[:1]:
            raise LostSourceError(f"stages/{stage}.npz")
        if self.mirror is None:
            return self.shown(values, "vorticity" in name)
        if name == "frames":
            name = "temperature" if self.has_temperature else "vorticity"
        elif values.ndim > 1:
            return self.mirror.vectors(values)
        sign = -1 if "vorticity" in name else 1
        if stage in _OF_MODES and name.endswith(("vorticity", "temperature")):
            sign *= (-1) ** int(self.setting("flow", "wavenumber") or 0)
        return self.mirror.scalars(values, sign)

    def shown(self, values: np.ndarray, is_vorticity: bool) -> np.ndarray:
        """From the whole mesh's nodes to those of `mesh`. A vorticity is that about its normal."""
        if self.mirror:
            return self.mirror.scalars(values, -1 if is_vorticity else 1)
        if self.whole_mesh.dimension == 2:
            return values
        if is_vorticity:
            values = values[:, self.across] * (-1) ** self.across
        flat = self._section[1] @ values.reshape(len(values), -1).astype(float)
        return flat.reshape(-1, *values.shape[1:])

    @cached_property
    def whole_mesh(self) -> Triangulation:
        return Triangulation(self.array("mesh", "points"), self.array("mesh", "cells"), ())

    @property
    def mesh(self) -> Triangulation:
        """What flat pictures are drawn on: in 3D, a slice through the bodies."""
        if self.mirror:
            return self.mirror.mesh
        return self.whole_mesh if self.whole_mesh.dimension == 2 else self._section[0]

    @cached_property
    def mirror(self) -> Mirror | None:
        """Of a section that reaches its axis. An annulus and its image would be two thin strips."""
        mirror = Mirror(self.whole_mesh, axis) if (axis := self.result.axis) else None
        return mirror if mirror and mirror.is_joined else None

    @cached_property
    def body_faces(self) -> np.ndarray:
        """Of a 3D mesh: the outer faces that do not lie on its hull."""
        mesh = self.whole_mesh
        faces = mesh.boundary_facets()
        hull = ConvexHull(mesh.points[np.unique(faces)], qhull_options="QJ")
        planes = np.unique(hull.equations.round(6), axis=0)
        corners = mesh.points[faces[:, :3]]
        count = len(faces) * len(planes) // _MOST_DISTANCES + 1
        batches = np.array_split(corners.mean(axis=1), count)
        depths = np.concatenate(
            [-(x @ planes[:, :3].T + planes[:, 3]).max(axis=1) for x in batches]
        )
        return faces[depths > _HULL_DEPTH * np.ptp(corners, axis=1).max(axis=1)]

    @cached_property
    def slice_place(self) -> float:
        """The middle of the bodies, or else of the mesh, along the axis `across`."""
        nodes = self.body_faces if len(self.body_faces) else slice(None)
        places = self.whole_mesh.points[nodes, self.across]
        return float(places.min() + places.max()) / 2

    @cached_property
    def _section(self) -> tuple[Triangulation, Any]:
        return section(self.whole_mesh, self.across, self.slice_place)

    @cached_property
    def series(self) -> dict[str, np.ndarray]:
        try:
            columns = self.result.timeseries()
        except InputError:
            columns = {}
        if not {"t", "energy", "drag", "lift"} <= columns.keys():
            raise LostSourceError("timeseries.csv")
        return columns
