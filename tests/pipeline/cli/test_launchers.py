"""Under each launcher's variables, a command runs or says why it cannot."""

import os
import socket

import pytest
from commands import IS_OPEN_MPI, stillwake

from stillwake.core.runtime.launch import (
    Launcher,
    _choose_libfabric,
    _would_hang,
    can_join,
    this_launch,
)

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "1"}
PMI = {"PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "99"}
HYDRA = PMI | {"MPI_LOCALNRANKS": "4"}
PMIX = {"PMIX_NAMESPACE": "job", "PMIX_RANK": "0"}


@pytest.mark.parametrize(
    ("variables", "launcher", "size"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, Launcher.NONE, 1),
        (STEP, Launcher.SRUN, 4),
        (STEP | PMI, Launcher.PMI, 4),
        (STEP | PMIX, Launcher.PMIX, 4),
        (SHELL | PMI, Launcher.NONE, 1),
        (SHELL | PMI | {"SLURM_TASK_PID": "own"}, Launcher.PMI, 4),
        (SHELL | PMIX | {"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, Launcher.HYDRA, 2),
        (SHELL | PMIX | {"OMPI_COMM_WORLD_SIZE": "3"}, Launcher.OPEN_MPI, 3),
    ],
)
def test_the_innermost_launcher_is_found(monkeypatch, variables, launcher, size):
    for name, value in variables.items():
        monkeypatch.setenv(name, value.replace("own", str(os.getpid())))
    assert this_launch() == (launcher, size, 0)


@pytest.mark.parametrize(
    ("library", "launchers"),
    [
        ("MPICH Version: 5\nMPICH configure: --with-pm=hydra", "HYDRA PMI"),
        ("MPICH Version: 4\nMPICH configure: --with-pmix=/usr", "HYDRA PMI PMIX SRUN OPEN_MPI"),
        ("MPI VERSION : CRAY MPICH version 8", "HYDRA PMI PMIX SRUN"),
        ("Open MPI v4.1.4, package", "PMI PMIX SRUN OPEN_MPI"),
    ],
)
def test_a_launcher_is_refused_only_if_the_library_rules_it_out(monkeypatch, library, launchers):
    with socket.socket(socket.AF_UNIX) as connection:
        monkeypatch.setenv("PMI_FD", str(connection.fileno()))
        joined = {launcher.name for launcher in Launcher if can_join(launcher, library)}
    assert joined == {"NONE", *launchers.split()}


@pytest.mark.parametrize(
    "variables",
    [HYDRA, STEP] if IS_OPEN_MPI else [{"OMPI_COMM_WORLD_SIZE": "4"} | PMIX, STEP, PMIX, PMI],
)
def test_a_launcher_that_cannot_work_is_named_before_mpi_starts(variables):
    output = stillwake("init", env=variables, status=2)
    assert "wrong MPI" in output and "Abort" not in output
    assert f"srun --mpi={'pmix' if IS_OPEN_MPI else 'pmi2'}" in output


@pytest.mark.parametrize(
    ("device", "variables", "hangs"),
    [
        ("ch4:ucx ofi", HYDRA | {"MPI_LOCALNRANKS": "2"}, True),
        ("ch4:ucx ofi", STEP | PMI | {"SLURM_STEP_NUM_NODES": "2"}, True),
        ("ch4:ucx ofi", HYDRA, False),
        ("ch4:ucx ofi", STEP | PMI | {"SLURM_STEP_NUM_NODES": "1"}, False),
        ("ch4:ucx ofi", STEP | PMI | {"MPICH_CH4_NETMOD": "ucx"}, False),
        ("ch4:ucx", STEP | PMI, False),
        ("ch4:ofi ucx", STEP | PMI, False),
    ],
)
def test_the_network_module_is_changed_only_across_hosts(monkeypatch, device, variables, hangs):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert _would_hang(f"MPICH Version: 5.0.2\nMPICH Device:       {device}\n") == hangs


@pytest.mark.parametrize(
    ("chosen", "provider"),
    [
        ({}, "^sockets"),
        ({"FI_PROVIDER": "psm3"}, "psm3"),
        ({"MPICH_OFI_USE_PROVIDER": "tcp"}, None),
    ],
)
def test_libfabric_avoids_its_sockets_provider_unless_the_user_chose(monkeypatch, chosen, provider):
    monkeypatch.setattr(os, "environ", dict(chosen))
    _choose_libfabric()
    assert os.environ.get("FI_PROVIDER") == provider


@pytest.mark.parametrize(("interface", "ranks"), [(PMI, []), (PMIX, ["-n", 2])])
@pytest.mark.slow
def test_a_slurm_shell_is_no_launcher(interface, ranks):
    output = stillwake("run", "chanel", *ranks, env=SHELL | interface, status=2)
    assert output.count("Did you mean 'channel'") == 1
