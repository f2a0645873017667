"""A matrix past PETSc's indices is refused before the work, and the estimate of its size holds."""

import pytest
import scipy.io
from commands import in_process
from dense_reference import random_matrices
from heated_flows import FROM_BELOW, box
from small_flows import meshed

import stillwake as sw
from stillwake.case.limits import pencil_entries
from stillwake.core.solvers import index_limit

ROOMY = ["--set=limits.memory_gb=1e6", "--set=limits.unknowns=1000000000"]


@pytest.fixture
def most(monkeypatch):
    return lambda entries: monkeypatch.setattr(index_limit, "MOST_ENTRIES", entries)


def test_a_level_is_refused_before_it_is_meshed(tmp_path, most):
    most(2**31 - 1)
    said = in_process("run", "sphere", "--level=9", *ROOMY, "-o", tmp_path / "run", status=2)
    assert "--with-64-bit-indices" in said
    assert not (tmp_path / "run").exists()


def test_a_complex_pencil_is_refused_only_if_it_is_asked_for(tmp_path, most):
    most(300_000)
    run = ["run", "channel", "--level=0", "-o", tmp_path]
    assert "reduce stage needs a complex matrix" in " ".join(in_process(*run, status=2).split())
    assert not (tmp_path / "system.mat").exists()
    in_process(*run, "--until=mesh")


def test_a_user_s_matrices_are_refused(tmp_path, most):
    matrices = random_matrices(0, n=20)
    scipy.io.savemat(file := tmp_path / "system.mat", matrices)
    most(2000)
    sw.load_system(file)
    assert "complex matrix" in in_process("reduce", file, "-o", tmp_path / "run", status=2)
    most(100)
    with pytest.raises(sw.InputError, match="64-bit"):
        sw.load_system(matrices)


@pytest.mark.parametrize(
    "case",
    [
        lambda _: sw.load_case("channel", {"mesh.level": 0}),
        lambda folder: box(folder, FROM_BELOW, 1000, cells=16),
        pytest.param(lambda _: sw.load_case("sphere", {"mesh.level": 0}), marks=pytest.mark.slow),
    ],
    ids=["2D", "heat", "3D"],
)
def test_the_estimate_is_a_little_above_the_entries(tmp_path, case):
    """The nodes of a boundary have fewer neighbours, and a large mesh has few of those."""
    domain = meshed(case := case(tmp_path)).domain
    A = domain.free_jacobian(domain.boundary_values, 1.0)
    entries = A.getInfo()["nz_used"] + 2 * domain.G.getInfo()["nz_used"]
    ratio = pencil_entries(case, domain.velocity.size, domain.space.dimension) / entries
    assert 1 < ratio < 1.15
