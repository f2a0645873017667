"""Run as `geo_worker.py SCRIPT MESH LOG`: mesh a .geo script, and write down gmsh's complaints.

It imports nothing of Stillwake, so that it starts quickly and never initialises MPI.
"""

import os
import sys
from pathlib import Path

import gmsh
import numpy as np

# An exit status that gmsh itself does not use.
TOO_FINE = 34
# Their flow is far past any memory, and meshing them would take many minutes before that is said.
MOST_CELLS = 20_000_000
# A curve tells the size once it has this many edges more than gmsh would give it at any size.
_TELLING_EDGES = 5
_TETRAHEDRON_10 = 11
# Inverted curved cells are mended later, or refused by their position.
_IDLE_WARNINGS = ("jac. < 0", "worst distortion")

type Edges = dict[int, np.ndarray]  # by curve: the positions of each edge's ends


def mesh_script(script: str, output: str) -> int:
    """Returns the order that the script asked for."""
    gmsh.merge(script)
    asked = int(gmsh.option.getNumber("Mesh.ElementOrder"))
    dimension = 3 if gmsh.model.getEntities(3) else 2
    # A script that meshes by itself may also have refined or smoothed the result.
    if not all(len(gmsh.model.mesh.getElementTypes(*s)) for s in gmsh.model.getEntities(dimension)):
        if is_too_fine():
            sys.exit(TOO_FINE)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.mesh.generate(dimension)
    kinds = gmsh.model.mesh.getElementTypes(dimension)
    orders = {gmsh.model.mesh.getElementProperties(kind)[2] for kind in kinds}
    if orders - {2}:
        gmsh.model.mesh.setOrder(2)
        if gmsh.option.getNumber("Mesh.HighOrderOptimize"):
            gmsh.model.mesh.optimize("HighOrder")
    if dimension == 3 and has_inverted_cells():
        gmsh.model.mesh.optimize("HighOrder")
    for option, value in {
        "Mesh.MshFileVersion": 4.1,
        "Mesh.Binary": 1,
        "Mesh.SaveAll": 1,
        "Mesh.PartitionSplitMeshFiles": 0,
    }.items():
        gmsh.option.setNumber(option, value)
    gmsh.write(output)
    return max([asked, *orders])


def has_inverted_cells() -> bool:
    tags = gmsh.model.mesh.getElementsByType(_TETRAHEDRON_10)[0]
    return bool(len(tags)) and gmsh.model.mesh.getElementQualities(tags, "minSJ").min() <= 0


def is_too_fine() -> bool:
    """Judged from coarsened meshes of the curves, in a fork, which leaves the model as it is."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == TOO_FINE
    status = 0
    try:
        factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
        least = curve_edges(factor * 1e20)
        for coarsening in (1e8, 1e5, 1e2, *([10] if gmsh.model.getEntities(3) else [])):
            edges = curve_edges(factor * coarsening)
            regions = gmsh.model.getEntities(3) or gmsh.model.getEntities(2)
            if sum(fewest_cells(r, edges, least, coarsening) for r in regions) > MOST_CELLS:
                status = TOO_FINE
                break
    finally:
        os._exit(status)


def curve_edges(size_factor: float) -> Edges:
    gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(1)
    return {
        curve: gmsh.model.mesh.getNodesByElementType(1, curve, False)[1].reshape(-1, 2, 3)
        for _, curve in gmsh.model.getEntities(1)
    }


def fewest_cells(region: tuple[int, int], edges: Edges, least: Edges, coarsening: float) -> float:
    """Were the region filled at the size of its longest outer edge."""
    doubled_area = 0.0
    longest = 0.0
    telling = False
    surfaces = [region] if region[0] == 2 else gmsh.model.getBoundary([region], oriented=False)
    for _, curve in gmsh.model.getBoundary(surfaces, combined=region[0] == 2):
        ends = edges[abs(curve)]
        doubled_area += np.sign(curve) * np.cross(ends[:, 0], ends[:, 1])[:, 2].sum()
        if (length := np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max(initial=0)) > longest:
            longest = length
            telling = len(ends) > len(least[abs(curve)]) + _TELLING_EDGES
    size = longest / coarsening if telling else longest
    # A volume has about five cells to a cube of that size, but need not fill the box around it.
    box = np.ptp(np.reshape(gmsh.model.getBoundingBox(*region), (2, 3)), axis=0).prod()
    return (box if region[0] == 3 else abs(doubled_area)) / size ** region[0] if size else 0


def main(script: str, output: str, log_file: str) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.logger.start()
    raised = []
    notes = []
    try:
        if (order := mesh_script(script, output)) > 2:
            notes = [f"Note: the script's order {order} was lowered to order 2."]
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
    Path(log_file).write_text(
        "\n".join(errors or raised or warnings + notes), "utf-8", errors="replace"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
