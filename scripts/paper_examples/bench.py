"""What the experiments share: their systems, and the place for their figures."""

import sys
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from stillwake import Study, System, load_case, rightmost, solve_riccati
from stillwake.core.eigen.spectrum import Spectrum


@dataclass
class Bench:
    output: Path
    scratch: Path
    quick: bool
    long: bool
    _systems: dict[tuple[int, int], System] = field(default_factory=dict)
    _closed_loops: dict[System, System] = field(default_factory=dict)
    _spectra: dict[System, Spectrum] = field(default_factory=dict)

    def system(self, level: int, reynolds: int) -> System:
        """The channel at the paper's level, or at level 0 in a quick run."""
        key = (0 if self.quick else level, reynolds)
        print(f"channel, level {key[0]}, Re {reynolds}", file=sys.stderr, flush=True)
        if key not in self._systems:
            case = load_case("channel", {"mesh.level": key[0], "reynolds": reynolds})
            self._systems[key] = Study(case, self.scratch / f"{key[0]}-{reynolds}").system
        return self._systems[key]

    def stabilised(self, system: System) -> System:
        if system not in self._closed_loops:
            self._closed_loops[system] = system.closed_loop(solve_riccati(system).K)
        return self._closed_loops[system]

    def spectrum(self, system: System) -> Spectrum:
        if system not in self._spectra:
            self._spectra[system] = rightmost(system)
        return self._spectra[system]

    def cases[Case](self, cases: list[Case]) -> list[Case]:
        return cases[:1] if self.quick else cases

    def steps(self, steps: int) -> int:
        return min(steps, 60) if self.quick else steps

    def save(self, figure: Figure, name: str) -> str:
        """Returns the Markdown that shows the figure."""
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        figure.savefig(self.output / f"{name}.png", dpi=80, pil_kwargs={"optimize": True})
        return f"![{name}]({name}.png)"

    def section(
        self, title: str, text: str, header: list[str], rows: list[list[object]], figure: str = ""
    ) -> str:
        note = (
            "Our `channel` stands in for the paper's flow, whose geometry and matrices the paper "
            "does not give. Its figures are thus for another system, and another machine."
        )
        if self.quick:
            note += " This is a quick run: on mesh level 0, with fewer steps than the paper takes."
        lines: list[list] = [header, ["---"] * len(header), *rows]
        table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        return "\n\n".join(filter(None, [f"## {title}", text, table, note, figure])) + "\n"
