"""Which LU runs, and that the terminal and the summary name it."""

import inspect
import re

import numpy as np
import pytest
import scipy.io
from commands import BIN, DUCT, ROOT, execute, in_process, python, stillwake, summary
from dense_reference import random_matrices, relative
from threadpoolctl import threadpool_info, threadpool_limits

import stillwake as sw
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.system import with_solver_threads


@pytest.fixture
def matrices(tmp_path):
    scipy.io.savemat(tmp_path / "system.mat", random_matrices(0))
    return tmp_path / "system.mat"


def gain(folder):
    return scipy.io.loadmat(folder / "gain.mat")["K"]


@pytest.mark.parametrize("more", [0, 1])
def test_mumps_matches_superlu_on_several_ranks(many, more):
    script = ROOT / "tests" / "support" / "direct_on_ranks.py"
    lines = [line.split() for line in python(script, ranks=many + more).splitlines()]
    assert [name for name, _ in lines] == 6 * ["mumps"]
    assert max(float(error) for _, error in lines) < 1e-12


@pytest.mark.slow
def test_the_readme_s_command_runs_ebara_on_mumps_under_mpiexec(tmp_path):
    """On the coarsest mesh. PETSc's own log shows who solved."""
    (line,) = re.findall(r"^\.venv/bin/mpiexec .*", (ROOT / "README.md").read_text(), re.M)
    command = [word.replace(".venv/bin", str(BIN)) for word in line.split()]
    command += ["--level", 0, "--until", "gain"]
    output = execute([*command, "-o", tmp_path / "two", "--petsc", "-log_view"])
    in_process(*command[command.index("run") :], "-o", tmp_path / "one")
    one, two = (summary(tmp_path / name) for name in ("one", "two"))
    assert two["solver"] == {"direct": "mumps", "fallbacks": 0}
    assert one["solver"] == {"direct": "multifrontal", "fallbacks": 0}
    assert (two["ranks"], two["hosts"], two["riccati"]["method"]) == (2, 1, "ebara")
    assert int(re.search(r"^MatMatSolve +(\d+)", output, re.M)[1]) > 50
    assert output.count("MUMPS on 2 ranks") == output.count("2 ranks only slow the run") == 1
    assert relative(gain(tmp_path / "two"), gain(tmp_path / "one")) < 1e-6


def test_changing_the_key_keeps_finished_stages(tmp_path):
    first = in_process("run", DUCT, "--until", "steady", "-o", tmp_path)
    assert re.search("^solver +multifrontal LU", first, re.M) and "note:" not in first
    then = in_process("run", DUCT, "--until=spectrum", "--set=solver.direct=MUMPS", "-o", tmp_path)
    assert re.search("^steady +kept", then, re.M) and re.search("^solver +MUMPS", then, re.M)
    again = in_process("run", DUCT, "--until", "spectrum", "-o", tmp_path)
    assert re.search("^spectrum +kept", again, re.M)
    assert summary(tmp_path)["solver"] == {"direct": "mumps", "fallbacks": 0}


def test_the_key_reaches_a_study_s_own_solves(tmp_path):
    study = sw.Study(sw.load_case(DUCT, {"solver.direct": "mumps"}), tmp_path)
    assert study.system.mass.saddle.solver.engine.name == "mumps"


@pytest.mark.parametrize("command", ["lqr", "reduce"])
@pytest.mark.parametrize("name", ["mumps", "multifrontal"])
def test_the_flag_chooses_for_matrices(matrices, tmp_path, command, name):
    in_process(command, matrices, "--solver", name.title(), "-o", tmp_path / "out")
    assert summary(tmp_path / "out")["solver"]["direct"] == name


def test_every_public_computation_leaves_the_cores_to_the_multifrontal_lu():
    public = [getattr(sw, name) for name in sw.__all__]
    functions = [f for f in public if inspect.isfunction(f)]
    on_systems = [f for f in functions if [*inspect.signature(f).parameters][:1] == ["system"]]
    assert len(on_systems) >= 9
    wrapper = with_solver_threads(print).__code__
    assert [f.__name__ for f in on_systems if f.__code__ is not wrapper] == []

    counts = set()

    def progress(*_):
        counts.update(
            each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
        )

    with threadpool_limits(2, "blas"):
        sw.frequency_response(sw.load_system(random_matrices(0)), 1.0, progress)
    assert counts == {1}


def test_an_unknown_solver_is_refused(matrices):
    assert "'mumps'?" in in_process("lqr", matrices, "--solver", "mump", status=2)


@pytest.mark.parametrize(
    ("more", "words"),
    [(["-n", 2], "runs in a single process"), (["--petsc", "-ksp_view"], "-ksp_view does")],
)
def test_the_multifrontal_lu_is_refused_where_it_cannot_run(tmp_path, more, words):
    run = ["run", DUCT, "--set=solver.direct=multifrontal", "-o", tmp_path / "out"]
    assert stillwake(*run, *more, status=2).count(words) == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("size", "name"), [(1, "multifrontal"), (2, "mumps")])
def test_in_a_sweep_the_group_s_size_decides(tmp_path, size, name):
    sweep = ["sweep", DUCT, "--re", "15,25", "--until", "steady", "-o", tmp_path]
    stillwake(*sweep, "-n", 2, "--group-size", size)
    assert {summary(tmp_path / point)["solver"]["direct"] for point in ("re15", "re25")} == {name}
    assert summary(tmp_path)["hosts"] == 1


@pytest.mark.slow
def test_a_petsc_option_chooses_the_package(matrices, tmp_path):
    # conda's SuperLU_DIST calls this saddle point singular, and the wheel has no plain SuperLU.
    name = "superlu" if PETSc.Sys.hasExternalPackage("superlu") else "superlu_dist"
    option = f"-pc_factor_mat_solver_type {name}"
    output = stillwake("lqr", matrices, "--petsc", option, "-o", tmp_path / "out")
    assert f"{name}, for the PETSc option -pc_factor_mat_solver_type" in output
    assert summary(tmp_path / "out")["solver"] == {"direct": name, "fallbacks": 0}


@pytest.mark.slow
def test_without_a_compiler_mumps_takes_over_and_says_why(matrices, tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path), "CC": str(tmp_path / "no-compiler")}
    output = stillwake("lqr", matrices, "-o", tmp_path / "without", env=env)
    assert len(re.findall("note: MUMPS took over.*did not compile.*no-compiler", output)) == 1
    solver = summary(tmp_path / "without")["solver"]
    assert solver["direct"] == "mumps" and solver["fallbacks"] > 0
    in_process("lqr", matrices, "-o", tmp_path / "with")
    np.testing.assert_allclose(gain(tmp_path / "without"), gain(tmp_path / "with"), atol=1e-8)


def test_mumps_solves_after_the_number_of_threads_has_changed(tmp_path):
    """A MUMPS with OpenMP, as conda's, ties its analysis to that number by default."""
    case = sw.load_case("dfg", {"mesh.level": 0, "solver.direct": "mumps"})
    system = sw.Study(case, tmp_path).system
    with threadpool_limits(2, "openmp"):
        solver = system.solver().factor(3.0)
        before = solver.solve(system.B)
    with threadpool_limits(1, "openmp"):
        np.testing.assert_allclose(solver.solve(system.B), before, atol=1e-10 * abs(before).max())
