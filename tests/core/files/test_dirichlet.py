"""Dirichlet unknowns that were left in a flow's matrices, and states that only look like them."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from commands import in_process, stillwake, summary
from dense_reference import Dense, random_matrices, relative
from hostile_twins import Answers, answers, removed, rod, with_ends, with_fast_states

import stillwake as sw
from stillwake.core.files.matrices import recognise
from stillwake.store.corrections.matrices import misread_stages

FREE = random_matrices(3, n=20, constraints=4) | {"D": np.zeros((3, 2))}
WALL = np.array([0, 7, 8, 22])
INSIDE = np.setdiff1d(np.arange(24), WALL)


def with_walls(penalty, mass=None):
    """The free system among four more velocities, which are coupled to all of it."""
    whole = random_matrices(4, n=24, constraints=4)
    for name in "MA":
        whole[name][np.ix_(INSIDE, INSIDE)] = FREE[name]
    whole["G"][INSIDE], whole["B"][INSIDE], whole["C"][:, INSIDE] = (FREE[name] for name in "GBC")
    if penalty == 1:
        whole["A"][WALL] = whole["M"][WALL] = whole["B"][WALL] = whole["G"][WALL] = 0
    whole["A"][WALL, WALL] = penalty
    if mass is not None:
        whole["M"][WALL, WALL] = mass
    return whole | {"D": FREE["D"]}


def as_pencil(matrices, pinned=False):
    """With `pinned`, a first pressure whose row is one of the identity."""
    M, A, G, B, C = (matrices[name] for name in "MAGBC")
    if pinned:
        G = np.column_stack([G.sum(axis=1), G])
    count = G.shape[1]
    A = np.block([[A, G], [G.T, np.zeros((count, count))]])
    if pinned:
        A[len(M)] = np.eye(len(A))[len(M)]
    E = scipy.linalg.block_diag(M, np.zeros((count, count)))
    return {
        "E": E,
        "A": A,
        "B": np.pad(B, ((0, count), (0, 0))),
        "C": np.pad(C, ((0, 0), (0, count))),
    }


@pytest.mark.parametrize(("penalty", "mass"), [(-1e30, None), (1e10, 1e10), (1, 1), (1, 0)])
@pytest.mark.parametrize("form", ["blocks", "pencil", "pinned"])
def test_a_flow_gets_the_gain_of_its_free_velocities(penalty, mass, form):
    matrices = with_walls(penalty, mass)
    system = sw.load_system(matrices if form == "blocks" else as_pencil(matrices, form == "pinned"))
    K = sw.stabilize(system).riccati.K
    assert "Dirichlet unknowns" in " ".join(system.notes)
    assert K.shape == (2, 24) and not K[:, WALL].any()
    assert relative(K[:, INSIDE], Dense(FREE).gain()) < 1e-7


def assert_free_system(system):
    found, dense = sw.stabilize(system), Dense(FREE)
    assert "were removed: 1, 8, 9, 23 " in " ".join(system.notes)
    assert relative(found.riccati.K[:, INSIDE], dense.gain()) < 1e-7
    assert found.open_loop.eigenvalues == pytest.approx(dense.eigenvalues()[:6])
    right = np.linalg.norm(np.linalg.inv(dense.A), 2)
    assert sw.resolvent(system, 0).gains[0] == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize(
    ("in_A", "in_M"),
    [([-1, -2, -2, -1], [1, 2, 2, 1]), ([0.3, -7, 0, 1e-3], [-2, 5.5, 0.1, 0]), (0, 3), (-4, 0)],
)
@pytest.mark.parametrize("columns_too", [False, True])
def test_any_diagonal_marks_a_dirichlet_row(in_A, in_M, columns_too):
    matrices = with_walls(1, 1)
    for name, diagonal in (("A", in_A), ("M", in_M)):
        matrices[name][:, WALL] *= not columns_too
        matrices[name][WALL, WALL] = diagonal
    assert_free_system(sw.load_system(matrices))


def test_a_negative_penalty_in_the_mass_marks_one():
    assert_free_system(sw.load_system(with_walls(-1e30, -1e30)))


def test_the_walls_bear_the_tail_of_a_force():
    matrices = with_walls(1, 0)
    matrices["B"][WALL] = 1e-3
    system = sw.load_system(as_pencil(matrices))
    assert "B is not zero on the Dirichlet unknowns 1, 8, 9, 23 " in " ".join(system.notes)
    assert_free_system(system)


def test_a_boundary_value_is_eliminated_or_refused_but_not_dropped():
    whole = rod(31, lumped=True)
    lifted = removed(whole)
    lifted.B[:] = whole.A[1:-1, [0]].toarray()
    twin = with_ends(whole, -1.0, 0.0, rows_only=True)
    twin.B[:] = np.eye(31)[:, [0]]
    K = sw.stabilize(sw.load_system(twin.matrices)).riccati.K
    assert relative(twin.original_gain(K), Answers(lifted).K) < 1e-7
    twin = with_ends(rod(31), -1.0, 0.0, rows_only=True)
    twin.B[0] = 1.0
    with pytest.raises(sw.InputError, match=r"An input sets the Dirichlet unknowns 1 .*lifting"):
        sw.load_system(twin.matrices)


def beside_the_rod(rates, column=0.0, load=0.0):
    """Further states with these rates, which force the whole rod by `column`."""
    twin, count = removed(rod(31)), len(rates)
    A = scipy.linalg.block_diag(twin.A.toarray(), np.diag(rates))
    A[:29, 29:] = column * twin.B
    return {
        "M": scipy.linalg.block_diag(twin.M.toarray(), np.eye(count)),
        "A": A,
        "B": np.vstack([twin.B, np.full((count, 1), load)]),
        "C": np.pad(twin.C, ((0, 0), (0, count))),
    }


@pytest.mark.parametrize(
    "matrices",
    [
        beside_the_rod([-1.0, -2.0], column=1.0),
        beside_the_rod([-3.0, -0.5], load=0.01),
        beside_the_rod([-0.3]),
        {"M": np.eye(4) + 0.1, "A": -np.eye(4), "B": np.eye(4)[0], "C": np.ones(4)},
        {"M": np.eye(4) + 0.1, "A": -np.triu(np.ones((4, 4))), "B": np.eye(4)[0], "C": np.ones(4)},
        {"M": [1, 2], "A": [[-1, 0], [1, -3]], "B": [0, 1], "C": [0, 1]},
    ],
    ids=["filters", "modes", "one mode", "diagonal", "triangular", "small"],
)
def test_states_that_nothing_else_drives_stay(matrices):
    assert sw.load_system(matrices).order == len(matrices["A"])


@pytest.mark.parametrize("slow", [[[0.0]], [[-1e-8]], [[0, 1e-8], [-1e-8, 0]]], ids=str)
def test_an_ordinary_rate_beside_slow_modes_is_no_penalty(slow):
    A = scipy.linalg.block_diag(slow, -1.0, -2.0)
    matrices = {"A": A, "B": np.ones(len(A)), "C": np.ones(len(A))}
    assert sw.load_system(matrices).order == len(A)
    # The last release removed those states, so what it stored is done again.
    assert set(misread_stages(recognise(matrices))) == {"gain", "reduce", "resolvent", "growth"}


def test_loaded_rows_that_stay_are_pointed_out():
    system = sw.load_system(beside_the_rod([-3.0, -0.5], load=0.01))
    assert "unknowns 30, 31 (counting from 1) have only a diagonal" in system.notes[0]


def test_a_pencil_that_dolfinx_assembled_loses_its_boundary_rows():
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, 5, 5)
    V = fem.functionspace(square, ("Lagrange", 2))
    square.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [fem.dirichletbc(0.0, wall, V)]
    forms = u * v * ufl.dx, -ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    M, A = (
        fem.assemble_matrix(fem.form(form), bcs, diag=diagonal).to_scipy()
        for form, diagonal in zip(forms, (0.5, 3.0), strict=True)
    )
    load = fem.assemble_vector(fem.form(v * ufl.dx)).array
    system = sw.load_system({"M": M, "A": A, "B": load, "C": load})
    assert sw.rightmost(system).eigenvalues[0] == pytest.approx(-2 * np.pi**2, rel=5e-3)


def test_the_user_may_keep_what_looks_like_dirichlet_rows():
    matrices = beside_the_rod([5.0, -2.0])
    assert sw.load_system(matrices).order == 29
    kept = sw.load_system(matrices, names={"Dirichlet": None})
    assert sw.rightmost(kept).eigenvalues[0] == pytest.approx(5)


def test_a_fast_actuator_stays():
    twin = with_fast_states(removed(rod(31)), np.array([1e12]))
    assert "Dirichlet" not in " ".join(sw.load_system(twin.matrices).notes)


def test_an_input_through_a_penalty_stays():
    twin = with_ends(rod(31), -1e30)
    twin.B[0] = 1e30
    assert "were removed: 31 " in sw.load_system(twin.matrices).notes[0]


def test_an_unstable_mode_of_an_ordinary_equation_stays():
    system = sw.load_system({"A": np.diag([1.0, -2.0]), "B": [[0], [1]], "C": [[1, 1]]})
    with pytest.raises(sw.ComputationError, match="do not reach the unstable mode 1"):
        sw.stabilize(system)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["penalty", "fast"])
def test_the_commands_give_the_answers_of_the_plain_system(tmp_path, ranks, kind):
    fast = with_fast_states(removed(rod(31)), np.array([1e9, 1e30]))
    twin = with_ends(rod(31), -1e30) if kind == "penalty" else fast
    scipy.io.savemat(file := tmp_path / "rod.mat", twin.matrices)
    command = stillwake if ranks > 1 else in_process
    said = command("lqr", file, "-o", tmp_path / "run", "-n", ranks)
    assert ("Dirichlet" if kind == "penalty" else "The system is stiff") in said
    K = scipy.io.loadmat(tmp_path / "run" / "gain.mat", spmatrix=False)["K"]
    assert relative(twin.original_gain(K), answers(31).K) < 1e-6
    command("reduce", file, "-o", tmp_path / "run", "-n", ranks)
    found = summary(tmp_path / "run")
    assert found["sizes"]["pressure"] == 0 and found["riccati"]["gain_error"] < 1e-4
    model = scipy.io.loadmat(tmp_path / "run" / "rom.mat", spmatrix=False)
    error = (
        sw.StateSpace(*(model[name] for name in "ABCD")).response(1.0) - answers(31).responses[2]
    )
    assert abs(error) <= 1.05 * found["reduction"]["error"]
