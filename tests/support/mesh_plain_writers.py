"""Write straight cells as FreeFEM, Medit, SU2 and Fluent do, through meshio where it can."""

import gzip
from collections import Counter
from dataclasses import dataclass
from functools import partial

import meshio
import numpy as np


@dataclass
class PlainMesh:
    points: np.ndarray
    cells: list  # each one's corners in turn
    edges: dict  # by label


def grid(columns, rows, is_split=lambda column, row: False):
    """Unit squares, or their halves. Labels: 1 left, 2 right, 3 below and above."""
    index = np.arange((columns + 1) * (rows + 1)).reshape(columns + 1, rows + 1).tolist()
    cells = []
    for i, j in np.ndindex(columns, rows):
        a, b, c, d = index[i][j], index[i + 1][j], index[i + 1][j + 1], index[i][j + 1]
        cells += [[a, b, c], [a, c, d]] if is_split(i, j) else [[a, b, c, d]]
    edges = {
        1: [index[0][j : j + 2] for j in range(rows)],
        2: [index[-1][j : j + 2] for j in range(rows)],
        3: [[index[i][j], index[i + 1][j]] for i in range(columns) for j in (0, -1)],
    }
    return PlainMesh(np.array(list(np.ndindex(columns + 1, rows + 1)), float), cells, edges)


def _lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def write_freefem(mesh, path):
    edges = [[a + 1, b + 1, label] for label, own in mesh.edges.items() for a, b in own]
    rows = [[len(mesh.points), len(mesh.cells), len(edges)]]
    rows += [[x, y, 0] for x, y in mesh.points.tolist()]
    path.write_text(_lines(rows + [[a + 1, b + 1, c + 1, 0] for a, b, c in mesh.cells] + edges))
    return path


def as_meshio(mesh, tag_name):
    cells = {
        kind: own
        for kind, corners in (("triangle", 3), ("quad", 4))
        if (own := [cell for cell in mesh.cells if len(cell) == corners])
    }
    tags = [np.zeros(len(own), int) for own in cells.values()]
    tags.append(np.array([label for label, own in mesh.edges.items() for _ in own]))
    cells["line"] = [edge for own in mesh.edges.values() for edge in own]
    return meshio.Mesh(mesh.points, cells, cell_data={tag_name: tags})


def write_through_meshio(mesh, path, tag_name="medit:ref"):
    as_meshio(mesh, tag_name).write(path)
    return path


def write_su2(mesh, path):
    """meshio's writer fails on markers."""
    text = f"% a comment\nNDIME= 2\nNELEM= {len(mesh.cells)}\n"
    text += _lines([{3: 5, 4: 9}[len(cell)], *cell, i] for i, cell in enumerate(mesh.cells))
    text += f"NPOIN= {len(mesh.points)}\n" + _lines(mesh.points.tolist())
    text += f"NMARK= {len(mesh.edges)}\n"
    for label, own in mesh.edges.items():
        text += f"MARKER_TAG= {label}\nMARKER_ELEMS= {len(own)}\n" + _lines([3, *e] for e in own)
    path.write_text(text)
    return path


def write_curved_su2(path, order, triangles=False, bulge=0.0, solution_order=None):
    """A duct of 4 by 1 in SU2's own curved cells. Its top is y = 1 + bulge · x (4 − x)."""
    columns, rows = 6 * order + 1, 4 * order + 1
    index = np.arange(columns * rows).reshape(rows, columns)
    x, y = np.meshgrid(np.linspace(0, 4, columns), np.linspace(0, 1, rows))
    extra = 100 * (order - 1) + (10_000 * (solution_order + 1) if solution_order else 0)
    lower_left = np.add.outer(range(order + 1), range(order + 1)) <= order
    cells = []
    for row, column in np.ndindex(4, 6):
        block = index[row * order :, column * order :][: order + 1, : order + 1]
        if triangles:
            cells += [[extra + 5, *half[lower_left]] for half in (block, block[::-1, ::-1])]
        elif order == 1:
            cells.append([extra + 9, *block.ravel()[[0, 1, 3, 2]]])
        else:
            cells.append([extra + 9, *block.ravel()])
    points = np.column_stack([x.ravel(), (y * (1 + bulge * x * (4 - x))).ravel()])
    text = f"NDIME= 2\nNELEM= {len(cells)}\n" + _lines([*cell, i] for i, cell in enumerate(cells))
    text += f"NPOIN= {len(points)}\n" + _lines(points.tolist()) + "NMARK= 3\n"
    sides = {"Inlet": [index[:, 0]], "Outlet": [index[:, -1]], "Sides": [index[0], index[-1]]}
    for name, own in sides.items():
        lines = [side[i : i + order + 1] for side in own for i in range(0, len(side) - 1, order)]
        text += f"MARKER_TAG= {name}\nMARKER_ELEMS= {len(lines)}\n"
        text += _lines([100 * (order - 1) + 3, *line] for line in lines)
    path.write_text(text)
    return path


def write_fluent(mesh, path, real=None, mixed=False, types=None, solid=0, extra=""):
    """Binary if `real` is a type such as "<f8". The last `solid` cells are a zone of their own.

    Two labels on one edge are a wall and its shadow, and each has one of the cells.
    """
    beside = {}
    for number, cell in enumerate(mesh.cells, 1):
        for edge in zip(cell, [*cell[1:], cell[0]], strict=True):
            beside.setdefault(frozenset(edge), []).append(number)
    zones = {label: list(map(frozenset, own)) for label, own in mesh.edges.items()}
    tagged = set().union(*zones.values())
    uses = Counter(edge for own in zones.values() for edge in own)
    zones[200] = [edge for edge in beside if edge not in tagged]
    types = dict.fromkeys(mesh.edges, "wall") | {200: "interior"} | (types or {})

    def section(index, header, rows):
        opening = f" ({' '.join(f'{number:x}' for number in header)})("
        if real is None:
            words = rows if index == 10 else [[f"{number:x}" for number in row] for row in rows]
            return f"({index}{opening}\n{_lines(words)}))\n".encode()
        code = index + {"4": 2000, "8": 3000}[real[-1]]
        body = np.array(rows, real if index == 10 else f"{real[0]}i4").tobytes()
        return (
            f"({code}{opening}".encode() + body + f")\nEnd of Binary Section   {code})\n".encode()
        )

    machine = 23 if real and real[0] == ">" else 60
    data = f'(0 "A comment :-)")\n(2 2)\n(4 ({machine} 0 0 1 2 4 4 4 8 4 4))\n{extra}'.encode()
    data += f"(10 (0 1 {len(mesh.points):x} 0 2))\n(13 (0 1 {len(beside):x} 0))\n".encode()
    data += section(10, [300, 1, len(mesh.points), 1, 2], mesh.points.tolist())
    first = 1
    for number, own in zones.items():
        cells = [[beside[edge].pop(0)] if uses[edge] == 2 else beside[edge] for edge in own]
        rows = [
            [2] * mixed + [n + 1 for n in edge] + [*pair, 0][:2]
            for edge, pair in zip(own, cells, strict=True)
        ]
        header = [number, first, first + len(own) - 1, 3, 0 if mixed else 2]
        data += section(13, header, rows) if own else b""
        data += f"(45 ({number} {types[number]} zone-{number})())\n".encode()
        first += len(own)
    fluid = len(mesh.cells) - solid
    shapes = [[{3: 1, 4: 3}.get(len(cell), 7) for cell in mesh.cells[:fluid]]]
    data += section(12, [100, 1, fluid, 1, 0], shapes) + b"(45 (100 fluid air)())\n"
    if solid:
        data += (
            f"(12 (65 {fluid + 1:x} {fluid + solid:x} 1 3))\n(39 (101 solid steel 1)(\n))".encode()
        )
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


PLAIN_WRITERS = {
    "freefem": (".msh", write_freefem),
    "medit": (".mesh", write_through_meshio),
    "medit-binary": (".meshb", write_through_meshio),
    "su2": (".su2", write_su2),
    "fluent": (".msh", write_fluent),
    "fluent-binary": (".cas.gz", partial(write_fluent, real="<f8", mixed=True)),
}
