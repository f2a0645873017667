import os

# Some tests start more ranks than there are cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "256")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# Open MPI would bind the ranks of tests that run side by side to the same cores.
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
# On one machine it needs no network, and warns of interfaces that it cannot pair.
os.environ.setdefault("OMPI_MCA_btl", "self,sm")
# In CI the tests run as root.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ["PETSC_OPTIONS"] = "-no_signal_handler"
# Hundreds of processes start, and each would compile the sources again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


TIERS = ("slurm", "validation", "slow")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests of seconds to a minute")
    parser.addoption("--validation", action="store_true", help="run those of minutes, and Slurm's")
    parser.addoption("--slurm", action="store_true", help="run Slurm's alone")
    parser.addoption("--all", action="store_true", help="run the quick and the slow tests")
    parser.addoption("--ranks", type=int, default=2, help="for test_ranks.py, and others")


def pytest_configure(config):
    """Ranks that take turns on their worker's core are twice as fast as ranks that wait for one."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if config.workerinput["workercount"] >= len(cores):
            worker = int(config.workerinput["workerid"].removeprefix("gw"))
            os.sched_setaffinity(0, [cores[worker % len(cores)]])


def chosen_tiers(config):
    chosen = {tier for tier in TIERS if config.getoption(tier)}
    if "validation" in chosen:
        chosen.add("slurm")
    if config.getoption("all"):
        chosen |= {"quick", "slow"}
    # A test that is asked for by its name runs whatever its tier is.
    is_named = all("::" in argument for argument in config.args)
    return chosen or ({"quick", *TIERS} if is_named else {"quick"})


def tier_of(item):
    return next((tier for tier in TIERS if item.get_closest_marker(tier)), "quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    tiers = chosen_tiers(config)
    config.hook.pytest_deselected(items=[item for item in items if tier_of(item) not in tiers])
    items[:] = [item for item in items if tier_of(item) in tiers]
    for item in items:
        # Tests that share one of a file's costly fixtures go to the same worker.
        definitions = item._fixtureinfo.name2fixturedefs.values()
        if any(defined[-1].scope == "module" for defined in definitions):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(scope="session")
def many(request):
    """The number of ranks for a test that needs more than one. The duct is too small for 4."""
    return request.config.getoption("ranks")


@pytest.fixture(scope="session")
def channel(tmp_path_factory):
    """The coarsest channel at Re 400, which is unstable."""
    import stillwake

    case = stillwake.load_case("channel", {"mesh.level": 0})
    return stillwake.Study(case, tmp_path_factory.mktemp("channel"))
