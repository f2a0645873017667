"""Thin cells make a flow's fastest rate 1e11 and more, and change none of its results."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from commands import in_process, stillwake, summary
from scipy.sparse.linalg import LinearOperator, eigs, splu
from stretched_grids import stretched_case, write_case

import stillwake as sw

pytestmark = pytest.mark.slow
DEVICES = [
    "--set", 'actuators=[{type = "body-force", at = [1.0, 0.5], radius = 0.3}]',
    "--set", 'sensors=[{type = "velocity-y", at = [2.5, 0.1]}]',
    "--until", "reduce", "--skip", "shedding,trial,capture,simulate,report",
]  # fmt: skip


class Pencil:
    """A run's matrices, solved by SuperLU and ARPACK."""

    def __init__(self, folder):
        self.matrices = scipy.io.loadmat(folder / "system.mat", spmatrix=False)
        self.K = scipy.io.loadmat(folder / "gain.mat", spmatrix=False)["K"]

    def solver(self, s):
        M, A, G = (self.matrices[name] for name in "MAG")
        factors = splu(sp.block_array([[s * M - A, -G], [G.T, None]], format="csc"))
        return lambda f: factors.solve(np.append(f, np.zeros(G.shape[1], complex)))[: len(f)]

    def eigenvalue_near(self, s, closed=False):
        solve, M, K = self.solver(s), self.matrices["M"], closed * self.K[0]
        pushed = solve(self.matrices["B"][:, 0])

        def inverse(v):
            x = solve(M @ v)
            return x - pushed * (K @ x) / (1 + K @ pushed)

        operator = LinearOperator(M.shape, inverse, dtype=complex)
        return s - 1 / eigs(operator, 1, v0=np.ones(len(K), complex))[0][0]

    def response(self, omega):
        return self.matrices["C"] @ self.solver(1j * omega)(self.matrices["B"][:, 0])


def open_loop(result):
    return np.array(result.spectrum.open_loop)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folders = {}
    for wall in (0.03, 1e-9):
        case = write_case(tmp_path_factory.mktemp("grid"), wall)
        folders[wall] = case.parent / "run"
        said = in_process("run", case, *DEVICES, "-o", folders[wall])
        assert ("The system is stiff" in said) == (wall < 1e-3)
    return folders


def test_the_modes_and_the_model_are_those_of_direct_solves(runs):
    result, pencil = sw.load_result(runs[1e-9]), Pencil(runs[1e-9])
    assert open_loop(result)[0].real > 0
    assert open_loop(result)[0] == pytest.approx(pencil.eigenvalue_near(0.77j), abs=1e-7)
    pair = next(value for value in result.closed_loop if value.imag > 0.5)
    assert pair == pytest.approx(pencil.eigenvalue_near(pair + 0.01, closed=True), abs=1e-6)
    stored = scipy.io.loadmat(runs[1e-9] / "rom.mat", spmatrix=False)
    model = sw.StateSpace(*(stored[name] for name in "ABCD"))
    for omega in (0.01, 0.77, 3.0):
        assert abs(model.response(omega) - pencil.response(omega)) <= 1.05 * result.reduction.error
    assert result.reduction.error <= 1e-4


def test_they_are_those_of_the_twin_with_thick_cells(runs):
    thick, thin = (sw.load_result(folder) for folder in runs.values())
    assert thin.steady.drag == pytest.approx(thick.steady.drag, rel=2e-3)
    np.testing.assert_allclose(open_loop(thin)[:2], open_loop(thick)[:2], atol=1e-3)
    np.testing.assert_allclose(thin.closed_loop[:2], thick.closed_loop[:2], atol=1e-3)
    assert thin.riccati.gain_norm == pytest.approx(thick.riccati.gain_norm, rel=2e-3)
    assert thin.riccati.output_cost == pytest.approx(thick.riccati.output_cost, rel=1e-2)
    assert thin.riccati.input_cost == pytest.approx(thick.riccati.input_cost, rel=1e-2)
    assert thin.riccati.dimension <= 2 * thick.riccati.dimension


def test_two_ranks_agree(runs, tmp_path):
    stillwake("run", runs[1e-9].parent / "case.toml", *DEVICES, "-o", tmp_path, "-n", 2)
    found, right = summary(tmp_path), summary(runs[1e-9])
    for loop, values in right["spectrum"].items():
        np.testing.assert_allclose(found["spectrum"][loop][:3], values[:3], atol=1e-6)
    assert found["riccati"]["gain_norm"] == pytest.approx(right["riccati"]["gain_norm"], rel=1e-6)
    assert found["reduction"]["error"] <= 1e-4


@pytest.mark.parametrize(("wall", "is_redone"), [(0.03, False), (1e-9, True)])
def test_an_earlier_releases_spectrum_is_done_again_on_thin_cells(runs, wall, is_redone):
    record = runs[wall] / "stages" / "spectrum.npz"
    arrays = dict(np.load(record))
    about = json.loads(str(arrays["about"]))
    del about["revision"]
    np.savez(record, **arrays | {"about": json.dumps(about)})
    (runs[wall] / "stages" / "receipt.json").unlink()
    said = in_process("run", runs[wall].parent / "case.toml", *DEVICES, "-o", runs[wall])
    assert ("could not see the slow modes" in said) == is_redone


@pytest.mark.validation
def test_a_slot_and_a_force_balance_on_thin_cells(tmp_path):
    """Both read or stir every rate up to the fastest."""
    slot = {"type": "slot", "boundary": "Body", "angles": [59, 121]}
    closed = []
    for wall in (1e-4, 1e-6):
        case = stretched_case(tmp_path / str(wall), wall, sensor={"type": "lift"})
        system = sw.Study(case, tmp_path / str(wall) / "run").system
        closed.append(sw.stabilize(system).closed_loop.eigenvalues[:2])
    np.testing.assert_allclose(*closed, atol=1e-4)
    case = stretched_case(tmp_path / "slot", 1e-6, actuator=slot)
    study = sw.Study(case.updated(control={"feedback": "output"}), tmp_path / "slot" / "run")
    assert study.run("controller").controller.disk_margin > 0.1


def test_a_filter_on_cells_that_are_only_rather_thin(tmp_path):
    """Products by A hold its residual at 3e-8, though the system does not count as stiff."""
    dual = sw.Study(stretched_case(tmp_path, 1e-2), tmp_path / "run").system.dual
    tight, loose = (sw.solve_riccati(dual, tolerance=tolerance) for tolerance in (1e-8, 1e-6))
    assert loose.method == "rational" and tight.residual <= 1e-8
    assert np.linalg.norm(tight.K - loose.K) < 1e-5 * np.linalg.norm(loose.K)


@pytest.mark.validation
def test_placement_on_thin_cells(tmp_path):
    costs = []
    room = "{devices='sensors', box=[[1, -1], [3, 1]]}, "
    room += "{devices='actuators', box=[[0.8, 0], [1.6, 1]]}"
    options = [*DEVICES[:4], "--set", f"placement.allow=[{room}]"]
    for wall in (0.03, 1e-6):
        case = write_case(tmp_path / str(wall), wall)
        in_process("place", case, *options, "-o", case.parent / "run")
        found = sw.load_result(case.parent / "run").placement
        costs.append([found.before.h2_cost, found.before.disk_margin, found.after.h2_cost])
    np.testing.assert_allclose(*costs, rtol=0.05)
