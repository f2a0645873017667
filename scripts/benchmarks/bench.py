"""Starts each measurement in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from stillwake.core.runtime.launch import own_mpiexec

type Rows = Iterator[list[object]]

FLOWS = (("channel", 400), ("cylinder", 100))
_HOURS_FOR_A_JOB = 2
_SHARING_CORES = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@dataclass
class Bench:
    scratch: Path
    quick: bool
    threads: int
    repeats: int = 3
    other: Path | None = None
    preload: Path | None = None
    _systems: dict[tuple[str, int], dict[str, Any]] = field(default_factory=dict)

    def measure(self, job: str, ranks: int = 1, **arguments: object) -> dict[str, Any]:
        return self._process(["benchmarks.jobs", job, json.dumps(arguments)], ranks, None)

    def whole_run(
        self,
        case: str,
        changes: dict[str, Any],
        stages: list[str],
        ranks: int = 1,
        site: Path | None = None,
        **more: object,
    ) -> dict[str, Any]:
        arguments = {"folder": self.folder(), "case": case, "changes": changes, "stages": stages}
        command = ["benchmarks.whole_run", "whole_run", json.dumps(arguments | more)]
        return self._process(command, ranks, site)

    def whole_sweep(
        self, case: str, changes: dict[str, Any], options: dict[str, Any], site: Path | None
    ) -> dict[str, Any]:
        arguments = {"folder": self.folder(), "case": case, "changes": changes, "options": options}
        command = ["benchmarks.whole_run", "whole_sweep", json.dumps(arguments)]
        return self._process(command, 1, site)

    def spectrum(self, path: str, site: Path | None) -> dict[str, Any]:
        command = ["benchmarks.whole_run", "spectrum", json.dumps({"path": path})]
        return self._process(command, 1, site)

    @property
    def sites(self) -> dict[str, Path | None]:
        return {"today": None} | ({"other commit": self.other} if self.other else {})

    @cached_property
    def versions(self) -> dict[str, Path | None]:
        """Each has made a small run, or the first would pay for compiling the forms."""
        for site in self.sites.values():
            self.whole_run("channel", {"mesh.level": 0}, ["report"], site=site)
        return self.sites

    def _process(self, module: list[str], ranks: int, site: Path | None) -> dict[str, Any]:
        launcher = [str(own_mpiexec()), "-n", str(ranks)] if ranks > 1 else []
        if self.preload:
            launcher += ["env", f"LD_PRELOAD={self.preload}"]
        path = os.pathsep.join(filter(None, [str(site or ""), os.environ.get("PYTHONPATH")]))
        done = subprocess.run(
            [*launcher, sys.executable, "-P", "-m", *module],
            env=os.environ
            | {"PYTHONPATH": path}
            | (_SHARING_CORES if ranks > (os.cpu_count() or 1) else {})
            | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(self.threads)),
            stdout=subprocess.PIPE,
            timeout=3600 * _HOURS_FOR_A_JOB,
            check=True,
        )
        return json.loads(done.stdout.splitlines()[-1])

    def folder(self) -> str:
        return tempfile.mkdtemp(dir=self.scratch)

    def level(self, level: int) -> int:
        return 0 if self.quick else level

    def gain(self, name: str, reynolds: int, unknowns: int, solver: str) -> dict[str, Any]:
        key = name, 2000 if self.quick else unknowns
        if key not in self._systems:
            self._systems[key] = self.measure(
                "system_file", folder=self.folder(), name=name, unknowns=key[1], reynolds=reynolds
            )
        system = self._systems[key]
        return system | self.measure("gain", path=system["path"], solver=solver, time_limit=900)
