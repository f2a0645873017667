"""Run as `geo_worker.py SCRIPT MESH ERRORS`: mesh a .geo script, or write down gmsh's errors.

It imports nothing of Stillwake, so that it starts quickly and never initialises MPI.
"""

import sys
from pathlib import Path

import gmsh

HAS_VOLUMES = 33  # an exit status that gmsh itself does not use


def mesh_script(script: str, output: str) -> None:
    gmsh.merge(script)
    if gmsh.model.getEntities(3):
        sys.exit(HAS_VOLUMES)
    # A script that meshes by itself may also have refined or smoothed the result.
    if not all(len(gmsh.model.mesh.getElementTypes(*s)) for s in gmsh.model.getEntities(2)):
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


def main(script: str, output: str, errors_file: str) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.logger.start()
    raised = []
    try:
        mesh_script(script, output)
    except Exception as error:  # gmsh raises nothing more specific
        raised = [str(error)]
    # Of a missing Include gmsh only warns, and then meshes what is left.
    fatal = ("Error", "Warning: Unable to open file")
    logged = [line.partition(":")[2] for line in gmsh.logger.get() if line.startswith(fatal)]
    Path(errors_file).write_text("\n".join(logged or raised), "utf-8", errors="replace")


if __name__ == "__main__":
    main(*sys.argv[1:])
