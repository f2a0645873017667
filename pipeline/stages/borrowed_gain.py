"""`control.gain_file`: the gain of another run, carried over to this mesh by its field."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stillwake.core.extension import own_share
from stillwake.core.files.gains import read_gain
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.core.sparse import multiply
from stillwake.flow.linearization import Linearization
from stillwake.flow.remarks import written
from stillwake.mesh.sampling import sampling_matrix, stray_boundary_point
from stillwake.mesh.triangulation import Triangulation
from stillwake.stages.flow_run import FlowRun
from stillwake.store.fields import read_fields
from stillwake.store.fingerprints import file_fingerprint
from stillwake.store.results import load_result


@dataclass(frozen=True, eq=False)
class BorrowedGain:
    """On rank 0: K as it stands, or its `fields` (node, component, input) and its lags' columns."""

    K: Array | None = None
    fields: Array | None = None
    on_lags: Array | None = None
    notes: list[str] = field(default_factory=list)

    def on(self, linear: Linearization) -> Array:
        """This rank's columns of K. A field is projected, so that it ignores gradients."""
        domain, system = linear.domain, linear.system
        if domain.comm.bcast(self.K is not None):
            return system.velocity.scatter(None if self.K is None else self.K.T).T
        k = domain.space.nodes.scatter(self.fields).reshape(-1, system.inputs)
        Kt = multiply(domain.M, domain.mass.solve(domain.P.T @ multiply(domain.equations.M, k)))
        on_lags = domain.comm.bcast(self.on_lags).T
        return np.vstack([Kt, on_lags[own_share(domain.comm, len(on_lags))]]).T


def borrowed_key(run: FlowRun) -> str:
    """A fingerprint of the files, or nothing if the run borrows no gain."""
    if (path := run.case.control.gain_file) is None or not run.has_gain:
        return ""
    return on_root(run.comm, lambda: file_fingerprint(filter(None, _files(path, run.folder.path))))


def borrowed_gain(run: FlowRun) -> BorrowedGain:
    lags = int(np.count_nonzero(run.instruments.lags))
    states = run.flow.domain.velocity.size + lags

    def read() -> BorrowedGain:
        assert run.case.control.gain_file is not None and run.flow.mesh is not None
        matrix, fields = _files(run.case.control.gain_file, run.folder.path)
        try:
            if fields is not None:
                return _carried_over(matrix, fields, run.flow.mesh, len(run.case.actuators), lags)
            assert matrix is not None
            K, notes = read_gain(matrix, len(run.case.actuators), np.ones(states, bool))
        except InputError as error:
            raise InputError(f"control.gain_file: {error}") from None
        alone = f"{matrix} comes without its field, so it must be in the numbering of this mesh."
        return BorrowedGain(K, notes=[*notes, alone])

    return on_root_only(run.comm, read) or BorrowedGain()


def _files(path: Path, own_folder: Path) -> tuple[Path | None, Path | None]:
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
) -> BorrowedGain:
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
    return BorrowedGain(None, np.dstack([sampling @ fields[name] for name in names]), on_lags)
