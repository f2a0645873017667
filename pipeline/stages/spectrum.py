"""The spectrum stage: the rightmost eigenvalues of the open loop, their modes and adjoints."""

from collections.abc import Sequence

import numpy as np

from stillwake.case.mesh_survey import nodal_shares, resolution_figures
from stillwake.core.blocks import inner
from stillwake.core.eigen.basics import copies
from stillwake.core.eigen.spectrum import Spectrum, aligned, doubts, rightmost, with_adjoint
from stillwake.core.extension import own_share
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.core.sparse import multiply
from stillwake.flow.linearization import Linearization
from stillwake.flow.resolution import Resolution, is_at_rest, mode_resolution
from stillwake.flow.sensitivity import slot_controllability, wall_traction, wavemaker
from stillwake.stages.amplification.estimate import amplification_figures
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.steady import STEADY, jacobian_key
from stillwake.store.corrections import Correction
from stillwake.store.corrections.amplification import outdated_lists
from stillwake.store.fields import drawn, nodal
from stillwake.store.folder import Record
from stillwake.store.mode_in_3d import write_mode_in_3d
from stillwake.store.results import pairs

_MODE_IN_3D = "fields/mode_3d.vtu"


class SpectrumStage(Stage[FlowRun, Spectrum]):
    name = "spectrum"
    files = ("fields/modes.vtu", "fields/adjoint.vtu", "fields/wavemaker.vtu", _MODE_IN_3D)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [STEADY]

    def fingerprint(self, run: FlowRun) -> str:
        return jacobian_key(run)

    def corrections(self, run: FlowRun) -> list[Correction]:
        return outdated_lists(run.flow.domain.velocity.size, 1 / run.instruments.time_unit)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        linear = run.product(LINEARIZE)
        spectrum = rightmost(linear.fluid, progress=progress)
        progress(1.0, "adjoint modes")
        spectrum = with_adjoint(linear.fluid, aligned(linear.fluid, spectrum, _sideways(linear)))
        fields = _mode_fields(linear, "mode", spectrum.modes, range(len(spectrum.eigenvalues)))
        run.write_fields("modes", fields)
        _write_in_3d(run, fields, f"mode{spectrum.leading + 1}")
        arrays = {
            "modes": linear.domain.velocity.gather(spectrum.modes),
            **drawn(fields, f"mode{spectrum.leading + 1}_real", ""),
            "leading": np.array(spectrum.leading),
        }
        warnings = doubts(spectrum, "open")
        figures = {"spectrum": {"open_loop": pairs(spectrum.eigenvalues)}, "warnings": warnings}
        if spectrum.stable:
            progress(1.0, "transient growth")
            figures |= amplification_figures(linear, run.case.flow.speed)
        if spectrum.adjoint is None:
            run.monitor.say(
                "note: the adjoint modes did not converge, so there is no wavemaker, "
                "and no estimate of how well the mesh resolves the modes."
            )
            return Record(figures, arrays)
        space = linear.domain.space
        resolution = _worst_resolution(linear, spectrum, spectrum.adjoint)
        arrays["error_share"] = nodal_shares(space, resolution)
        arrays |= _sensitivities(run, spectrum, spectrum.adjoint, arrays["error_share"])
        estimate = resolution_figures(run.case, space, "wake", resolution)
        figures |= estimate | {"warnings": warnings + estimate.get("warnings", [])}
        return Record(figures, arrays)

    def load(self, run: FlowRun) -> Spectrum:
        record, rows = run.record(self), run.flow.domain.velocity
        values = np.array(record.figures["spectrum"]["open_loop"]) @ np.array([1, 1j])
        modes = rows.scatter(record.arrays.get("modes"))
        spectrum = Spectrum(values, modes)
        if run.comm.bcast("adjoint" in record.arrays):
            spectrum = Spectrum(values, modes, rows.scatter(record.arrays.get("adjoint")))
        if run.instruments.lags.any():
            return _with_lags(run.product(LINEARIZE), spectrum)
        return spectrum


SPECTRUM = SpectrumStage()


def _with_lags(linear: Linearization, fluid: Spectrum) -> Spectrum:
    """Actuators that lag rest in the fluid's modes. In WᵀA = ΛWᵀM they have Bᵀw / (λ M − A)."""
    system, first = linear.system, len(fluid.modes)
    modes = np.pad(fluid.modes, ((0, len(system.B) - first), (0, 0)))
    if fluid.adjoint is None:
        return Spectrum(fluid.eigenvalues, modes)
    own = own_share(system.comm, system.velocity.size - linear.fluid.velocity.size)
    driven = inner(system.comm, linear.fluid.B[:, linear.instruments.lags > 0], fluid.adjoint)[own]
    M, A = (matrix.getDiagonal().array[first:, None] for matrix in (system.M, system.A))
    on_lags = driven / (fluid.eigenvalues[fluid.foremost] * M - A)
    return Spectrum(fluid.eigenvalues, modes, np.vstack([fluid.adjoint, on_lags]))


def _sideways(linear: Linearization) -> Array:
    """Weights that read the flow across the stream, where it is sheared: along y, and along z."""
    space = linear.domain.space
    if is_at_rest(linear.domain, linear.steady.velocity):
        # Its shear is round-off, which depends on the ranks.
        return linear.domain.velocity.random(space.dimension - 1)
    shear = np.linalg.norm(space.gradient(linear.steady.velocity), axis=(1, 2))
    fields = np.kron(shear[:, None], np.eye(space.layout.width)[:, 1 : space.dimension])
    return multiply(linear.domain.M, linear.domain.P.T @ fields)


def _mode_fields(
    linear: Linearization, name: str, modes: ComplexArray, indices: Sequence[int]
) -> dict[str, Array]:
    fields: dict[str, Array] = {}
    for index, mode in zip(indices, linear.fields(modes).T, strict=True):
        fields |= nodal(linear.domain.space, f"{name}{index + 1}_real", mode.real)
        fields |= nodal(linear.domain.space, f"{name}{index + 1}_imag", mode.imag)
    return fields


def _write_in_3d(run: FlowRun, fields: dict[str, Array], name: str) -> None:
    section, mesh = run.flow.domain.space.coordinates, run.flow.mesh

    def write() -> None:
        assert mesh is not None
        write_mode_in_3d(run.folder.path / _MODE_IN_3D, mesh, section, fields, name)

    if not section.is_plain:
        on_root_only(run.comm, write)


def _worst_resolution(linear: Linearization, spectrum: Spectrum, W: ComplexArray) -> Resolution:
    """Of the rightmost eigenvalue and the leading one. The copies of one count together."""
    values = spectrum.eigenvalues[spectrum.foremost]
    modes = linear.fields(spectrum.modes[:, spectrum.foremost])
    adjoints = linear.fields(W)
    # In a stable flow, only the leading mode has its adjoint.
    judged = np.array([values[0], spectrum.eigenvalues[spectrum.leading]])
    found = (
        mode_resolution(linear.domain, modes[:, chosen], adjoints[:, chosen])
        for chosen in np.unique(copies(judged, values), axis=0)
    )
    return max(found, key=lambda resolution: resolution.error)


def _sensitivities(
    run: FlowRun, spectrum: Spectrum, W: ComplexArray, error_share: Array
) -> dict[str, np.ndarray]:
    """Writes the adjoint modes and the wavemakers. Returns what the record keeps of them."""
    linear, indices = run.product(LINEARIZE), np.flatnonzero(spectrum.foremost).tolist()
    domain, values, V = linear.domain, spectrum.eigenvalues[indices], spectrum.modes[:, indices]
    # The adjoint mode of the literature is the conjugate of the left eigenvector.
    run.write_fields("adjoint", _mode_fields(linear, "adjoint", W.conj(), indices))
    same, gather = copies(values, values), domain.space.nodes.gather
    fields = {
        f"wavemaker{index + 1}": gather(wavemaker(linear, V[:, chosen], W[:, chosen]))
        for index, chosen in zip(indices, same, strict=True)
    }
    leading = W[:, same[indices.index(spectrum.leading)]]
    traction = wall_traction(linear, spectrum.eigenvalues[spectrum.leading], leading)
    sizes = np.linalg.norm(domain.space.by_node(linear.fields(leading)), axis=(1, 2))
    arrays = {
        "adjoint": domain.velocity.gather(W),
        "adjoint_size": gather(sizes),
        "wavemaker": fields[f"wavemaker{spectrum.leading + 1}"],
        "walls": np.array(domain.solid_walls, dtype=str),
    }
    fields["slot_reach"] = np.zeros(domain.space.nodes.size)
    for number, name in enumerate(domain.solid_walls):
        wall, reach = domain.curves[name], slot_controllability(linear, traction, name)
        arrays[f"reach{number}"], arrays[f"reach_axis{number}"] = wall.profile(reach)
        fields["slot_reach"][wall.nodes] = wall.from_middles(reach)
    run.write_fields("wavemaker", fields | {"error_share": error_share})
    return arrays
