"""Polar grids around a cylinder, with the thin cells of meshes that were made for other codes."""

import numpy as np

import stillwake as sw

CASE = """
reynolds = 60
[mesh]
file = "grid.msh"
[boundaries]
Body = { type = "wall", forces = true }
Far = { type = "far-field" }
"""
FORCE = {"type": "body-force", "at": [1.0, 0.5], "radius": 0.3}
PROBE = {"type": "velocity-y", "at": [2.5, 0.1]}


def radii(wall, far):
    """Rings that grow by a third, with more of them at the wall until the first is `wall` thick."""
    rings = 0.5 * np.geomspace(1, 2 * far, round(np.log(2 * far) / np.log(1.3)) + 1)
    return np.concatenate([[0.5], 0.5 + layers(wall, rings[1] - 0.5), rings[1:]])


def layers(first, cell):
    """Distances from `first` on, which grow fourfold and split a cell of this size."""
    return np.geomspace(first, cell, round(np.log(cell / first) / np.log(4)) + 1)[:-1]


def write_grid(path, wall, wake, far, around=24):
    """With a `wake`, cells of that thickness run along the x axis out to the far field."""
    rings, step = radii(wall, far), 2 * np.pi / around
    count = len(layers(wake, step)) if wake else 0
    points = []
    for radius in rings:
        thin = np.geomspace((wake or 1) / radius, step, count + 1)[:-1]
        upper = np.concatenate([[0], thin, step * np.arange(1, around // 2)])
        angles = np.concatenate([upper, [np.pi], -upper[:0:-1]])
        points.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    here = 1 + np.arange(len(rings) * len(angles)).reshape(len(rings), -1)
    ahead = np.roll(here, -1, axis=1)
    corners = np.stack([here[:-1], here[1:], ahead[1:], ahead[:-1]], axis=-1).reshape(-1, 4)
    elements = [f"1 2 1 1 {a} {b}" for a, b in zip(here[0], ahead[0], strict=True)]
    elements += [f"1 2 2 2 {a} {b}" for a, b in zip(here[-1], ahead[-1], strict=True)]
    elements += [f"2 2 3 3 {a} {b} {c}" for a, b, c, _ in corners]
    elements += [f"2 2 3 3 {a} {c} {d}" for a, _, c, d in corners]
    nodes = [f"{x:.17g} {y:.17g} 0" for x, y in np.vstack(points)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "3"]
    lines += ['1 1 "Body"', '1 2 "Far"', '2 3 "Fluid"', "$EndPhysicalNames"]
    for name, rows in (("Nodes", nodes), ("Elements", elements)):
        lines += [f"${name}", str(len(rows)), *(f"{n} {row}" for n, row in enumerate(rows, 1))]
        lines.append(f"$End{name}")
    path.write_text("\n".join(lines) + "\n")


def write_case(folder, wall, wake=None, far=15):
    folder.mkdir(parents=True, exist_ok=True)
    write_grid(folder / "grid.msh", wall, wake, far)
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


def stretched_case(folder, wall, wake=None, far=15, actuator=FORCE, sensor=PROBE):
    case = sw.load_case(write_case(folder, wall, wake, far))
    return case.updated(actuators=[actuator], sensors=[sensor])
