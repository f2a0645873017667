"""`stillwake doctor`. Each check runs in its own process, since a broken MPI can abort or hang."""

import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from stillwake.core.runtime.launch import Launcher, own_mpiexec, this_launch

_SECONDS = 180
_WHEEL = (
    "On Linux x86-64, install dolfinx-solver-real; elsewhere, fenics-dolfinx from conda or Spack."
)


class _Check(NamedTuple):
    name: str
    function: str
    mend: str


_CHECKS = (
    _Check("libraries", "libraries", "Install Stillwake again with its dependencies."),
    _Check("MPI", "mpi", "Install mpi4py for the MPI that PETSc was built with."),
    _Check("DOLFINx", "dolfinx", _WHEEL),
    _Check("MUMPS", "mumps", f"PETSc must be real-valued, with MUMPS and SLEPc. {_WHEEL}"),
    _Check(
        "gmsh",
        "gmsh",
        "gmsh needs these system libraries; on Debian or Ubuntu: apt install libglu1-mesa libgl1 "
        "libxft2 libxcursor1 libxinerama1 libxrender1 libgomp1",
    ),
    _Check("compiler", "compiler", "Install a C compiler and Python's headers (gcc, python3-dev)."),
)


def diagnose() -> bool:
    """Prints a line for each check and the mend for each fault. Returns whether all passed."""
    _report("Stillwake", True, f"{version('stillwake')} on Python {sys.version.split()[0]}", "")
    checker = [sys.executable, "-P", "-m", "stillwake.cli.installation_checks"]
    passed = [
        _report(check.name, *_run([*checker, check.function]), check.mend) for check in _CHECKS
    ]
    mpiexec = own_mpiexec()
    works, text = (
        _run([mpiexec, "-n", "2", *checker, "ranks"]) if mpiexec else (False, "no mpiexec")
    )
    mend = "Put the mpiexec of the MPI named above on PATH. One rank works without it."
    passed.append(_report("launcher", works, f"{mpiexec}: {text}", mend))
    other = shutil.which("mpirun")
    if works and other and Path(other).parent != Path(str(mpiexec)).parent:
        print(f"note  {other} may belong to another MPI. Use -n, or the launcher above.")
    return all(passed)


def _run(command: list[str]) -> tuple[bool, str]:
    # A check must not join the MPI job that this process may belong to.
    inherited: tuple[str, ...] = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "SLURM_")
    if this_launch().launcher is Launcher.OPEN_MPI:
        inherited += ("OMPI_",)  # outside a job they are the user's settings
    environment = {name: v for name, v in os.environ.items() if not name.startswith(inherited)}
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    text = _gist(done.stderr if done.returncode else done.stdout)
    return not done.returncode, text or f"exit status {done.returncode}"


def _gist(output: str) -> str:
    """The last line, or the first paragraph of the notice between rules that ends the output."""
    *earlier, last = re.split(r"(?m)^[-=]{20,}$", output)
    if lines := last.strip().splitlines():
        return lines[-1]
    notices = [text.strip() for text in earlier if text.strip()]
    return " ".join(notices[-1].split("\n\n")[0].split()) if notices else ""


def _report(name: str, passed: bool, text: str, mend: str) -> bool:
    print(f"{'ok' if passed else 'FAULT':<5} {name:<10} {text}", flush=True)
    if not passed:
        print(f"{'':<16} {mend}")
    return passed
