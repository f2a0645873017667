"""Which face of a wall without thickness a device is on: that on whose side its point lies."""

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.remarks import Remark, fact, written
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


def face_facts(wall: Side, foot: Foot) -> list[Remark]:
    if wall.twins[foot.facet] < 0:
        return []
    return [fact(f"on the face whose normal is {written(foot.normal)}")]
