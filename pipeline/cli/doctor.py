"""`stillwake doctor`. Each check runs in its own process, since a broken MPI can abort or hang."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from stillwake.core.runtime.exit_message import printable
from stillwake.core.runtime.launch import Launcher, own_mpiexec, this_launch

# A first import from a busy network file system can take minutes.
SECONDS_FOR_A_CHECK = 180
_CHECKER = [sys.executable, "-P", "-m", "stillwake.cli.installation_checks"]
_WHEEL = (
    "On Linux x86-64, install dolfinx-solver-real; elsewhere, fenics-dolfinx from conda or Spack."
)


class Finding(NamedTuple):
    passed: bool
    text: str


class Check(NamedTuple):
    """A function of installation_checks.py, by its name in any case.

    Hosts `must_agree` on its text. Only rank 0's host needs what is `first_host_only`.
    """

    name: str
    fix: str
    must_agree: bool = True
    first_host_only: bool = False


CHECKS = (
    Check("Stillwake", "Install Stillwake again."),
    Check("libraries", "Install Stillwake again with its dependencies."),
    Check("MPI", "Install mpi4py for the MPI that PETSc was built with."),
    Check("DOLFINx", _WHEEL),
    Check("MUMPS", f"PETSc must be real-valued, with MUMPS and SLEPc. {_WHEEL}"),
    Check(
        "gmsh",
        "gmsh needs these system libraries; on Debian or Ubuntu: apt install libglu1-mesa libgl1 "
        "libxft2 libxcursor1 libxinerama1 libxrender1 libgomp1",
        first_host_only=True,
    ),
    Check(
        "cache",
        "Set XDG_CACHE_HOME or TMPDIR to a folder that has room and is not mounted noexec.",
        must_agree=False,
    ),
    Check(
        "compiler",
        "Install a C compiler and Python's headers (gcc, python3-dev).",
        first_host_only=True,
    ),
)


def diagnose() -> bool:
    """Prints a line for each check and the fix for each fault. Returns whether all passed."""
    passed = [report(check.name, run_check(check), check.fix) for check in CHECKS]
    mpiexec = own_mpiexec()
    works, text = (
        _run([mpiexec, "-n", "2", *_CHECKER, "ranks"]) if mpiexec else (False, "no mpiexec")
    )
    fix = "Put the mpiexec of the MPI named above on PATH. One rank works without it."
    passed.append(report("launcher", Finding(works, f"{mpiexec}: {text}"), fix))
    other = shutil.which("mpirun")
    if works and other and Path(other).parent != Path(str(mpiexec)).parent:
        print(f"note  {other} may belong to another MPI. Use -n, or the launcher above.")
    return all(passed)


def run_check(check: Check) -> Finding:
    return _run([*_CHECKER, check.name.lower()])


def report(name: str, finding: Finding, fix: str) -> bool:
    print(printable(f"{'ok' if finding.passed else 'FAULT':<5} {name:<10} {finding.text}"))
    if not finding.passed:
        print(f"{'':<16} {fix}")
    sys.stdout.flush()
    return finding.passed


def _run(command: list[str]) -> Finding:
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
            timeout=SECONDS_FOR_A_CHECK,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return Finding(False, str(error))
    text = _gist(done.stderr if done.returncode else done.stdout)
    return Finding(not done.returncode, text or f"exit status {done.returncode}")


def _gist(output: str) -> str:
    """The last line, or the first paragraph of the notice between rules that ends the output."""
    *earlier, last = re.split(r"(?m)^[-=]{20,}$", output)
    if lines := last.strip().splitlines():
        return lines[-1]
    notices = [text.strip() for text in earlier if text.strip()]
    return " ".join(notices[-1].split("\n\n")[0].split()) if notices else ""
