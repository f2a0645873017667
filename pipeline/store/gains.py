"""`control.gain_file`: reads the gain that another run stored."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from stillwake.core.files.gains import read_gain
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.flow.remarks import written
from stillwake.mesh.sampling import sampling_matrix, stray_boundary_point
from stillwake.mesh.triangulation import Triangulation
from stillwake.simulation.plants import CarriedGain
from stillwake.store.fields import read_fields
from stillwake.store.results import load_result


def read_carried_gain(
    path: Path, own_folder: Path, mesh: Triangulation, inputs: int, velocities: int, lags: int
) -> CarriedGain:
    """For a flow on this mesh with so many inputs, velocity unknowns and actuators that lag."""
    matrix, fields = gain_files(path, own_folder)
    try:
        if fields is not None:
            return _carried_over(matrix, fields, mesh, inputs, lags)
        assert matrix is not None
        K, notes = read_gain(matrix, inputs, np.ones(velocities + lags, bool))
    except InputError as error:
        raise InputError(f"control.gain_file: {error}") from None
    alone = f"{matrix} comes without its field, so it must be in the numbering of this mesh."
    return CarriedGain(K, notes=(*notes, alone))


def gain_files(path: Path, own_folder: Path) -> tuple[Path | None, Path | None]:
    """The gain as a matrix and as a field, as far as they belong to what the user named."""
    if not path.exists():
        raise InputError(f"control.gain_file: {path} does not exist. Name a run's folder.")
    is_field = path.suffix.lower() == ".vtu"
    folder = path if path.is_dir() else path.resolve().parent.parent if is_field else path.parent
    matrix, fields = folder / "gain.mat", folder / "fields" / "gain.vtu"
    named = matrix if path.is_dir() else path
    if named.resolve() in (own_folder.resolve() / name for name in ("gain.mat", "fields/gain.vtu")):
        raise InputError(
            f"control.gain_file lies in this run's own folder {own_folder}, where it would be "
            "replaced. Choose another folder with -o."
        )
    if not named.exists():
        raise InputError(f"control.gain_file: {path} holds no gain.mat. Run its gain stage first.")
    if is_field:
        return matrix if matrix.is_file() and fields.resolve() == path.resolve() else None, path
    return named, fields if named == matrix and fields.is_file() and _is_unchanged(matrix) else None


def _is_unchanged(matrix: Path) -> bool:
    """A gain.mat that its user has edited no longer belongs to the field beside it."""
    with suppress(InputError, KeyError):
        stored = read_own_arrays(matrix.parent / "stages" / "gain.npz")["K"]
        found, _ = read_gain(matrix, len(stored), np.ones(stored.shape[1], bool))
        return np.array_equal(found, stored)
    return False


def _carried_over(
    matrix: Path | None, path: Path, mesh: Triangulation, inputs: int, lags: int
) -> CarriedGain:
    source, fields = read_fields(path)
    names = [name for name in (f"gain{n + 1}" for n in range(len(fields))) if name in fields]
    if len(names) != inputs:
        raise InputError(
            f"{path} has the gains of {len(names)} inputs, and the case has {inputs} actuators. "
            "Give the fields/gain.vtu of a run with the same actuators."
        )
    if (stray := stray_boundary_point(mesh, source)) is not None:
        raise InputError(
            f"{path} belongs to another geometry: only one of the two meshes has a boundary at "
            f"{written(stray)}. Check mesh.scale, or design a gain for this geometry."
        )
    on_lags = np.zeros((inputs, 0))
    if matrix is not None and (sizes := load_result(matrix.parent).sizes):
        on_lags = read_own_arrays(matrix.parent / "stages" / "gain.npz")["K"][:, sizes.velocity :]
    if on_lags.shape[1] != lags:
        raise InputError(
            f"the gain acts on the lags of {on_lags.shape[1]} actuators, and {lags} have one here. "
            "Name the whole folder of a run whose actuators lag as these do."
        )
    sampling, _ = sampling_matrix(source, mesh.points)
    return CarriedGain(None, np.dstack([sampling @ fields[name] for name in names]), on_lags)
