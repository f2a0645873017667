"""Run as `geo_worker.py SCRIPT MESH LOG`: mesh a .geo script, and write down gmsh's complaints.

It imports nothing of Stillwake, so that it starts quickly and never initialises MPI.
"""

import os
import sys
from pathlib import Path

import gmsh
import numpy as np

# Exit statuses that gmsh itself does not use.
HAS_VOLUMES, TOO_FINE = 33, 34
MOST_TRIANGLES = 20_000_000
# Fewer edges on a curve may be gmsh's minimum, and then say nothing of the size.
_TELLING_EDGES = 10
# Inverted curved cells are mended later, or refused by their position.
_IDLE_WARNINGS = ("jac. < 0", "worst distortion")


def mesh_script(script: str, output: str) -> None:
    gmsh.merge(script)
    if gmsh.model.getEntities(3):
        sys.exit(HAS_VOLUMES)
    # A script that meshes by itself may also have refined or smoothed the result.
    if not all(len(gmsh.model.mesh.getElementTypes(*s)) for s in gmsh.model.getEntities(2)):
        if is_too_fine():
            sys.exit(TOO_FINE)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.mesh.generate(2)
    kinds = gmsh.model.mesh.getElementTypes(2)
    if any(gmsh.model.mesh.getElementProperties(kind)[2] != 2 for kind in kinds):
        gmsh.model.mesh.setOrder(2)
        if gmsh.option.getNumber("Mesh.HighOrderOptimize"):
            gmsh.model.mesh.optimize("HighOrder")
    for option, value in {
        "Mesh.MshFileVersion": 4.1,
        "Mesh.Binary": 1,
        "Mesh.SaveAll": 1,
        "Mesh.PartitionSplitMeshFiles": 0,
    }.items():
        gmsh.option.setNumber(option, value)
    gmsh.write(output)


def is_too_fine() -> bool:
    """Judged from coarsened meshes of the curves, in a fork, which leaves the model as it is."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == TOO_FINE
    status = 0
    try:
        factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        gmsh.option.setNumber("Mesh.FlexibleTransfinite", 1)
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
        for coarsening in (1e8, 1e5, 1e2):
            gmsh.option.setNumber("Mesh.MeshSizeFactor", factor * coarsening)
            gmsh.model.mesh.clear()
            gmsh.model.mesh.generate(1)
            fewest = sum(map(fewest_triangles, gmsh.model.getEntities(2)))
            if fewest * coarsening**2 > MOST_TRIANGLES:
                status = TOO_FINE
                break
    finally:
        os._exit(status)


def fewest_triangles(surface: tuple[int, int]) -> float:
    """Were the surface filled at the size of its longest outer edge; 0 if that tells nothing."""
    doubled_area, longest, edge_count = 0.0, 0.0, 0
    for _, curve in gmsh.model.getBoundary([surface]):
        ends = gmsh.model.mesh.getNodesByElementType(1, abs(curve), False)[1].reshape(-1, 2, 3)
        doubled_area += np.sign(curve) * np.cross(ends[:, 0], ends[:, 1])[:, 2].sum()
        length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max(initial=0)
        longest, edge_count = max((longest, edge_count), (length, len(ends)))
    return abs(doubled_area) / longest**2 if edge_count >= _TELLING_EDGES else 0


def main(script: str, output: str, log_file: str) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.logger.start()
    raised = []
    try:
        mesh_script(script, output)
    except Exception as error:  # gmsh raises nothing more specific
        raised = [f"Error: {error}"]
    # Of a missing Include gmsh only warns, and then meshes what is left.
    lines = [
        line.replace("Warning: Unable to open file", "Error: Unable to open file")
        for line in gmsh.logger.get()
    ]
    errors = [line for line in lines if line.startswith("Error")]
    warnings = [
        line
        for line in lines
        if line.startswith("Warning") and not any(words in line for words in _IDLE_WARNINGS)
    ]
    Path(log_file).write_text("\n".join(errors or raised or warnings), "utf-8", errors="replace")


if __name__ == "__main__":
    main(*sys.argv[1:])
