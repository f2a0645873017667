"""Which face of a wall without thickness a device is on: that on whose side its point lies."""

from collections.abc import Sequence

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.remarks import Remark, fact, note, written
from stillwake.mesh.boundaries.sides import Foot, Side


def foot_on(wall: Side, point: Array) -> Foot:
    """Raises if the point does not tell the face."""
    foot = wall.foot(point)
    if wall.is_between_faces(point):
        above, below = (written(point + side * foot.width * foot.normal) for side in (0.01, -0.01))
        raise InputError(
            f"the point {point.tolist()} lies in a wall without thickness, which has two faces. "
            f"Move it a little towards the one that is meant: to {above} or {below}."
        )
    return foot


def checked_foot(wall: Side, name: str, at: Sequence[float]) -> tuple[Foot, tuple[Remark, ...]]:
    """Of a point that must lie on the wall of this name, to within a facet's width."""
    _, point, _, edge = foot = foot_on(wall, np.array(at))
    distance = np.linalg.norm(point - at)
    if distance > edge:
        raise InputError(
            f"the point {list(at)} is not on '{name}'. "
            f"The nearest point that is: {written(point, edge)}."
        )
    moved = note(f"the point {list(at)} was moved onto the wall at {written(point, edge)}.")
    return foot, (*face_facts(wall, foot), *([moved] if distance > 0.02 * edge else []))


def face_facts(wall: Side, foot: Foot) -> list[Remark]:
    if wall.twins[foot.facet] < 0:
        return []
    return [fact(f"on the face whose normal is {written(foot.normal)}")]
