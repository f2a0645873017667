"""The bases of a reduced model, against products with the user's own matrices."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from commands import in_process
from dense_reference import Dense, random_matrices, relative, with_mixed_in
from hypothesis import given, settings
from hypothesis import strategies as st
from textbook_systems import beside_a_rod, low_pass

import stillwake as sw


def stiff():
    matrices = random_matrices(1, n=150, constraints=0, shift=1.5)
    A = scipy.linalg.block_diag(matrices["A"][:140, :140], np.diag(-np.geomspace(1e3, 1e13, 10)))
    return matrices | {"A": A, "M": scipy.linalg.block_diag(matrices["M"][:140, :140], np.eye(10))}


def check_projection(system, reduction, tolerance=1e-8):
    """Neither A_r, B_r nor C_r is computed in this way."""
    model, V = reduction.model, reduction.bases.V
    W = system.mass.solve(reduction.bases.MW)
    assert relative(reduction.bases.to_states(V), np.eye(model.order)) < tolerance
    assert relative(W.T @ system.apply(V), model.A) < tolerance
    assert relative(system.C @ V, model.C) < tolerance
    return W


@pytest.mark.parametrize(
    ("matrices", "options", "method"),
    [
        (random_matrices(0), {}, "dense"),
        (random_matrices(0), {"truncate": False}, "dense"),
        (with_mixed_in([[0.0]]), {}, "dense"),
        (random_matrices(0), {"space": "rational"}, "rational"),
        (random_matrices(0), {"space": "rational", "form": "arnoldi", "order": 9}, "rational"),
        (random_matrices(0), {"steps": 3}, "extended"),
        (random_matrices(0), {"steps": 3, "form": "arnoldi"}, "extended"),
        (beside_a_rod(low_pass(6, 100.0), 150), {}, "rational"),
    ],
)
def test_each_model_is_the_projection_on_its_bases(matrices, options, method):
    system = sw.load_system(matrices)
    reduction = sw.reduce_system(system, **options)
    assert reduction.method == method
    assert relative(check_projection(system, reduction).T @ system.B, reduction.model.B) < 1e-8


@pytest.mark.parametrize("options", [{"tolerance": 1e-6}, {"steps": 4}])
def test_a_stiff_model_is_that_projection_too(options):
    system = sw.load_system(stiff())
    reduction = sw.reduce_system(system, **options)
    assert reduction.method == "shift-invert"
    check_projection(system, reduction, 1e-6)


@given(st.integers(0, 999))
@settings(max_examples=5)
def test_an_untruncated_model_gives_the_whole_state_of_a_closed_loop(seed):
    matrices = random_matrices(seed)
    dense, K = Dense(matrices), np.random.default_rng(seed).normal(0, 0.1, (2, 30))
    right = dense.N @ np.linalg.solve(2j * np.eye(24) - dense.A + dense.B @ K @ dense.N, dense.B)
    reduction = sw.reduce_system(sw.load_system(matrices).closed_loop(K), truncate=False)
    model, bases = reduction.model, reduction.bases
    x = model.observed(np.eye(model.order), 2.0)[0]
    assert relative(bases.from_states(x), right) < 1e-9
    assert relative(bases.to_states(right), x) < 1e-9


def test_the_command_writes_bases_that_do_not_depend_on_the_scale_of_an_equation(tmp_path):
    matrices = random_matrices(3, constraints=0)
    M, A, B, C = (matrices[name] for name in "MABC")
    rows = np.geomspace(1, 50, 30)[:, None]
    scipy.io.savemat(tmp_path / "s.mat", {"M": rows * M, "A": rows * A, "B": rows * B, "C": C})
    in_process("reduce", tmp_path / "s.mat", "--order", 14, "-o", tmp_path / "run")
    model, bases = (
        scipy.io.loadmat(tmp_path / "run" / name, spmatrix=False)
        for name in ("rom.mat", "rom_bases.mat")
    )
    assert relative(bases["MW"].T @ np.linalg.solve(M, A @ bases["V"]), model["A"]) < 1e-9
    assert relative(bases["MW"].T @ np.linalg.solve(M, B), model["B"]) < 1e-9


@pytest.mark.parametrize("given", [np.ones(29), np.ones((30, 2, 2)), 1.0, "v", [[1], [1, 2]], None])
def test_a_state_of_another_shape_is_refused(given):
    bases = sw.reduce_system(sw.load_system(random_matrices(0)), order=8).bases
    for convert, rows in ((bases.to_states, 30), (bases.from_states, 8)):
        with pytest.raises(sw.InputError, match=f"{rows} states"):
            convert(given)
