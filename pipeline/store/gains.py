"""`control.gain_file`: reads the gain that another run stored."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from stillwake.case.sections import Design, design_behind, section_of
from stillwake.case.settings import Case
from stillwake.core.files.gains import read_gain
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.devices.ring_slot import Ring
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import written
from stillwake.flow.revolution import meridian_places, mode_in_3d, section_points
from stillwake.mesh.sampling import BULGE, off_boundary, sampling_matrix, stray_boundary_point
from stillwake.mesh.triangulation import Triangulation
from stillwake.simulation.plants import CarriedGain
from stillwake.store.fields import read_fields
from stillwake.store.results import load_result


def read_carried_gain(
    case: Case, own_folder: Path, mesh: Triangulation, domain: Domain, lags: int
) -> CarriedGain:
    """For the case's flow on this mesh, with so many actuators that lag."""
    assert case.control.gain_file is not None
    matrix, fields = gain_files(case.control.gain_file, own_folder)
    try:
        if fields is not None:
            return _carried_over(matrix, fields, case, mesh, domain, lags)
        assert matrix is not None
        K, notes = read_gain(
            matrix, len(case.actuators), np.ones(domain.velocity.size + lags, bool)
        )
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
    matrix: Path | None, path: Path, case: Case, mesh: Triangulation, domain: Domain, lags: int
) -> CarriedGain:
    design, section, own = design_behind(path), section_of(case), domain.space.coordinates
    theirs = design.coordinates if design else own
    if not section and _modes(theirs) != _modes(own):
        raise InputError(
            f"{path} is the gain for {_modes(theirs)}, and this case has {_modes(own)}. Set "
            "flow.axisymmetric and flow.wavenumber as they were there."
        )
    source, fields = read_fields(path)
    gains = [fields[name] for n in range(len(fields)) if (name := f"gain{n + 1}") in fields]
    copies = section.copies if section else 1
    if copies * len(gains) != len(case.actuators):
        raise InputError(
            f"{path} has the gains of {len(gains)} inputs, and the case has {len(case.actuators)} "
            "actuators. Give the fields/gain.vtu of a run with the same actuators."
        )
    notes: tuple[str, ...] = ()
    if section:
        carried = _revolved(section, source, gains, case, mesh, domain)
        pair = ", once as the cosine and once as the sine" * (copies - 1)
        notes = (f"The section's gain for {_modes(theirs)} is revolved{pair}.",)
    elif (stray := stray_boundary_point(mesh, source)) is not None:
        raise _other_geometry(path, stray, "mesh.scale")
    else:
        sampling, _ = sampling_matrix(source, mesh.points)
        carried = [sampling @ gain for gain in gains]
    on_lags = np.zeros((len(gains), 0))
    if matrix is not None and (sizes := load_result(matrix.parent).sizes):
        on_lags = read_own_arrays(matrix.parent / "stages" / "gain.npz")["K"][:, sizes.velocity :]
    on_lags = block_diag(*[on_lags] * copies)
    if on_lags.shape[1] != lags:
        raise InputError(
            f"the gain acts on the lags of {on_lags.shape[1]} actuators, and {lags} have one here. "
            "Name the whole folder of a run whose actuators lag as these do."
        )
    return CarriedGain(None, np.dstack(carried), on_lags, notes)


def _modes(coordinates: CoordinateSystem) -> str:
    if coordinates.is_plain:
        return "no axis and no wavenumber"
    return f"{'m' if coordinates.axisymmetric else 'β'} = {coordinates.wavenumber:.10g}"


def _other_geometry(path: Path, point: Array, keys: str) -> InputError:
    return InputError(
        f"{path} belongs to another geometry: only one of the two meshes has a boundary at "
        f"{written(point)}. Check {keys}, or design a gain for this geometry."
    )


def _revolved(
    section: Design,
    source: Triangulation,
    gains: list[Array],
    case: Case,
    mesh: Triangulation,
    domain: Domain,
) -> list[Array]:
    """At the nodes of the 3D mesh, and zero where that reaches past the section.

    The section's integrals are those over the whole body, so the fields need no factor. Only the
    walls that carry the rings must be the section's, as far as it reaches.
    """
    coordinates, frame = section.coordinates, section.frame(case)
    places, theta = frame.of(mesh.points)
    points = section_points(coordinates, places)
    reach = meridian_places(coordinates, source.points)
    is_reached = ((reach.min(axis=0) < places) & (places < reach.max(axis=0))).all(axis=1)
    for ring in case.actuators:
        assert isinstance(ring, Ring)
        wall = domain.wall(ring.boundary)
        nodes = wall.nodes[is_reached[wall.nodes] | ring.velocity(wall).any(axis=1)]
        if (stray := off_boundary(source, points[nodes])) is not None:
            keys = "mesh.scale and the rings' origin and axis"
            raise _other_geometry(section.folder, mesh.points[nodes[stray]], keys)
    sampling, depths = sampling_matrix(source, points)
    sampled = [(sampling @ gain) * (depths > -BULGE)[:, None] for gain in gains]
    return [
        mode_in_3d(coordinates, frame, gain, theta, sine)
        for sine in (False, True)[: section.copies]
        for gain in sampled
    ]
