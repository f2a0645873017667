"""Finds or installs OpenFOAM, and writes the DFG channel as a case for pimpleFoam."""

import json
import os
import shutil
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from commands import execute

CENTRE, RADIUS = np.array([0.2, 0.2]), 0.05
# The lines between the blocks. A ring of four more joins the cylinder to the square around it.
XS, YS = (0, 0.1, 0.3, 0.95, 2.2), (0, 0.1, 0.3, 0.41)


def openfoam_environment(scratch):
    """That of STILLWAKE_OPENFOAM, a conda prefix; or the PATH's; or a new one from conda-forge."""
    prefix = os.environ.get("STILLWAKE_OPENFOAM")
    if not prefix and shutil.which("pimpleFoam") and shutil.which("wmake"):
        return {}
    if not prefix:
        if not (installer := next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)):
            pytest.skip("needs OpenFOAM on the PATH or in STILLWAKE_OPENFOAM, or else micromamba")
        prefix = scratch / "openfoam"
        packages = "--override-channels", "-c", "conda-forge", "openfoam=2412"
        execute([installer, "create", "-y", "-p", prefix, *packages], timeout=1800)
    activate = 'for file in "$CONDA_PREFIX"/etc/conda/activate.d/*foam*; do . "$file"; done; "$@"'
    show = sys.executable, "-c", "import json, os; print(json.dumps(dict(os.environ)))"
    start = {"CONDA_PREFIX": str(prefix), "PATH": f"{prefix}/bin:{os.environ['PATH']}"}
    return json.loads(execute(["bash", "-c", activate, "bash", *show], env=start))


def listed(values):
    return f"({' '.join(map(str, values))})"


@dataclass
class Channel:
    """`length` and `speed` multiply the benchmark's, and `axes` has its axes as rows."""

    folder: Path
    environment: dict
    fineness: float = 1.0
    length: float = 1.0
    speed: float = 1.0
    origin: tuple = (0, 0, 0)
    axes: tuple = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    body: str = "Body"
    reynolds: float = 100.0

    def call(self, *command, ranks=1, status=0):
        if ranks > 1:
            # The package of conda-forge has its MPI library where its programs do not look.
            libraries = Path(self.environment.get("FOAM_LIBBIN", "absent"))
            preloaded = [os.environ.get("LD_PRELOAD", ""), *libraries.glob("mpich-*/libPstream.so")]
            setting = f"LD_PRELOAD={' '.join(map(str, preloaded))}"
            command = "mpirun", "-n", ranks, "env", setting, *command, "-parallel"
        options = {"cwd": self.folder, "env": self.environment | {"PWD": str(self.folder)}}
        return execute(command, status=status, timeout=3000, **options)

    def place(self, x, y, z=0.0):
        return listed(self.origin + self.length * np.array([x, y, z]) @ self.axes)

    def write(self, name, text, kind="dictionary"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
        path.write_text(f"{header}\n{text}\n")

    def set_up(self, condition):
        """`condition` is the type of the velocity's on the cylinder."""
        self.write("system/blockMeshDict", self._blocks())
        self.write(
            "system/fvSchemes",
            """ddtSchemes { default backward; }
            gradSchemes { default Gauss linear; }
            divSchemes { default Gauss linear; }
            laplacianSchemes { default Gauss linear corrected; }
            interpolationSchemes { default linear; }
            snGradSchemes { default corrected; }""",
        )
        self.write(
            "system/decomposeParDict", "numberOfSubdomains 2; method simple; coeffs { n (1 2 1); }"
        )
        viscosity = 0.1 * self.length * self.speed / self.reynolds
        self.write("constant/transportProperties", f"transportModel Newtonian; nu {viscosity};")
        self.write("constant/turbulenceProperties", "simulationType laminar;")
        along, across, _ = (f"vector{tuple(axis)}" for axis in self.axes)
        height = f"(((pos() - vector{self.origin}) & {across})/{0.41 * self.length})"
        inflow = f"{6 * self.speed}*{height}*(1 - {height})*{along}"
        self.write(
            "0/U",
            f"""dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
            boundaryField {{
                Inlet {{
                    type uniformFixedValue; value uniform (0 0 0);
                    uniformValue {{ type expression; expression "{inflow}"; }}
                }}
                Outlet {{ type zeroGradient; }}
                Sides {{ type noSlip; }}
                {self.body} {{ type {condition}; value uniform (0 0 0); }}
                Planes {{ type empty; }}
            }}""",
            "volVectorField",
        )
        self.write_pressure(0)
        self.control(1, 1, "")
        self.call("blockMesh")

    def write_pressure(self, level):
        self.write(
            "0/p",
            f"""dimensions [0 2 -2 0 0 0 0]; internalField uniform {level};
            boundaryField {{
                "Inlet|Sides|{self.body}" {{ type zeroGradient; }}
                Outlet {{ type fixedValue; value uniform {level}; }}
                Planes {{ type empty; }}
            }}""",
            "volScalarField",
        )

    def control(self, end, dt, entries, tolerance=1e-7):
        """The times are the benchmark's. The run goes on from the last that was written."""
        unit = self.length / self.speed
        self.write(
            "system/controlDict",
            f"""application pimpleFoam; startFrom latestTime; stopAt endTime;
            endTime {end * unit}; deltaT {dt * unit};
            writeControl timeStep; writeInterval {round(end / dt)}; writePrecision 14;
            {entries}""",
        )
        loose = 0.05 if tolerance > 1e-10 else 0
        self.write(
            "system/fvSolution",
            f"""solvers {{
                "p.*" {{
                    solver GAMG; smoother DIC; tolerance {tolerance}; relTol {loose};
                    mergeLevels 2; nCellsInCoarsestLevel 25; directSolveCoarsest yes;
                }}
                "U.*" {{ solver PBiCGStab; preconditioner DILU; tolerance {tolerance}; }}
            }}
            PIMPLE {{ nOuterCorrectors 2; nCorrectors 2; }}""",
        )

    def table(self, name, file):
        """The rows that a function or the feedback logged, over all restarts."""
        paths = (self.folder / "postProcessing" / name).glob(f"*/{file}")
        texts = [path.read_text() for path in sorted(paths, key=lambda p: float(p.parent.name))]
        return np.loadtxt("".join(texts).replace("(", " ").replace(")", " ").splitlines())

    def _blocks(self):
        points = [np.array(corner) for corner in product(XS, YS)]
        diagonals = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
        ring = [len(points) + n for n in range(4)]
        points += [CENTRE + RADIUS * np.array(way) / np.sqrt(2) for way in diagonals]
        top = len(points)

        def grid(i, j):
            return i * len(YS) + j

        def block(corners, cells, grading):
            cells = [max(round(self.fineness * count), 2) for count in cells]
            vertices = listed([*corners, *(corner + top for corner in corners)])
            return f"hex {vertices} {listed([*cells, 1])} simpleGrading {listed([*grading, 1])}"

        def side(a, b):
            return listed([a, b, b + top, a + top])

        # For each column and each row: the cells, and the ratio of the last one to the first.
        # The middle row holds the shear layers, and decides the shedding's frequency.
        columns, rows = ((6, 0.6), (20, 1), (60, 2.2), (16, 10)), ((10, 2), (36, 1), (11, 0.5))
        quads, blocks = [], []
        for i, j in product(range(4), range(3)):
            if (i, j) != (1, 1):
                quads.append([grid(i, j), grid(i + 1, j), grid(i + 1, j + 1), grid(i, j + 1)])
                blocks.append(block(quads[-1], *zip(columns[i], rows[j], strict=True)))
        square, arcs = [grid(2, 2), grid(1, 2), grid(1, 1), grid(2, 1)], []
        for n, way in enumerate([(0, 1), (-1, 0), (0, -1), (1, 0)]):
            first, last = ring[n], ring[(n + 1) % 4]
            quads.append([first, square[n], square[(n + 1) % 4], last])
            blocks.append(block(quads[-1], (16, (columns, rows)[n % 2][1][0]), (4, 1)))
            for lift, z in ((0, 0.0), (top, 0.03)):
                middle = self.place(*CENTRE + RADIUS * np.array(way), z)
                arcs.append(f"arc {first + lift} {last + lift} {middle}")
                # The square's sides bulge, so that the cells at its corners are less skewed.
                middle = self.place(*CENTRE + 2.3 * RADIUS * np.array(way), z)
                arcs.append(f"arc {square[n] + lift} {square[(n + 1) % 4] + lift} {middle}")
        walls = [side(grid(i, j), grid(i + 1, j)) for i in range(4) for j in (0, 3)]
        planes = [listed(np.add(quad, lift)) for quad in quads for lift in (0, top)]
        patches = {
            "Inlet": ("patch", [side(grid(0, j), grid(0, j + 1)) for j in range(3)]),
            "Outlet": ("patch", [side(grid(4, j), grid(4, j + 1)) for j in range(3)]),
            "Sides": ("wall", walls),
            self.body: ("wall", [side(ring[n], ring[(n + 1) % 4]) for n in range(4)]),
            "Planes": ("empty", planes),
        }
        boundary = [
            f"{name} {{ type {kind}; faces {listed(faces)}; }}"
            for name, (kind, faces) in patches.items()
        ]
        vertices = [self.place(*point, z) for z in (0.0, 0.03) for point in points]
        parts = {"vertices": vertices, "blocks": blocks, "edges": arcs, "boundary": boundary}
        return "\n".join(f"{name} {listed(entries)};" for name, entries in parts.items())
