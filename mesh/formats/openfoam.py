"""OpenFOAM's meshes are not read. This recognises one, and says how to convert it."""

from pathlib import Path

from stillwake.core.runtime.errors import InputError


def refuse_openfoam(path: Path) -> None:
    """For a case's folder, its polyMesh or blockMeshDict, or the .foam file that ParaView opens."""
    if not path.exists():
        return
    whole = path.resolve()
    if case := _case_of(whole):
        meshing = "" if (case / "constant" / "polyMesh").is_dir() else "blockMesh and then "
        converted = case / "fluentInterface" / f"{case.name}.msh"
        how = f"run {meshing}foamMeshToFluent in {case}, and give {converted}"
    elif "polyMesh" in (whole.name, whole.parent.name):
        how = "run foamMeshToFluent in its case's folder, and give the file in fluentInterface/"
    else:
        return
    raise InputError(
        f"{path} belongs to OpenFOAM, whose polyMesh format is not read. For a 2D mesh, which is "
        f"one cell thick, {how} as mesh.file. The patches keep their names. A 3D flow needs a mesh "
        "of tetrahedra, as gmsh's .msh or as XDMF."
    )


def _case_of(path: Path) -> Path | None:
    candidates = [path.parent if path.suffix.lower() in (".foam", ".openfoam") else path]
    nearby = [path, *path.parents][:3]
    candidates += [folder.parent for folder in nearby if folder.name in ("constant", "system")]
    signs = "constant/polyMesh", "system/controlDict"
    return next((case for case in candidates if any((case / s).exists() for s in signs)), None)
