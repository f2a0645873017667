"""The tables [resolvent] and [growth]."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from stillwake.case.ranges import parse_steps
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import Auto, Keyword, NonNegative, Number, Point, Settings, as_tuple
from stillwake.reduction.amplification import growth, harmonic
from stillwake.reduction.amplification.optimum import check_tolerance

# Each takes a second or more on a useful mesh, so a longer list is a slip of the step.
_MOST_VALUES = 10_000


def _listed(given: object) -> object:
    """Text is FIRST:LAST:STEP, or numbers with commas between them."""
    if not isinstance(given, str):
        return given.tolist() if hasattr(given, "tolist") else given
    if steps := parse_steps(given):
        # One too many is enough to be refused.
        return steps._replace(size=min(steps.size, _MOST_VALUES + 1)).values()
    try:
        return [float(part) for part in given.strip("[]").split(",")]
    except ValueError:
        raise ValueError(
            f"'{given}' holds no values. Write FIRST:LAST:STEP, such as 0.5:2:0.1, or a list such "
            "as 1,2,5."
        ) from None


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) > _MOST_VALUES:
        raise ValueError(f"these are more than {_MOST_VALUES} values. Take a longer step.")
    return tuple(sorted(set(values)))


def _reachable(tolerance: float) -> float:
    try:
        check_tolerance(tolerance)
    except InputError as error:
        raise ValueError(str(error).replace("The tolerance", "it")) from None
    return tolerance


def _two_corners(given: object) -> object:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if not (given is None or is_pair):
        raise ValueError("give a box by two opposite corners, such as [[-1, 0], [0, 1]].")
    return given


Values = Annotated[
    tuple[NonNegative, ...],
    BeforeValidator(as_tuple),
    BeforeValidator(_listed),
    AfterValidator(_ascending),
]
Box = Annotated[tuple[Point, Point] | None, BeforeValidator(_two_corners), Auto]
Tolerance = Annotated[Number, AfterValidator(_reachable)]


class AnalysisSettings(Settings):
    forcing: Box = None
    response: Box = None
    loop: Annotated[Literal["open", "closed"], Keyword] = "open"
    tolerance: Tolerance

    @property
    def values(self) -> tuple[float, ...]:
        raise NotImplementedError


class ResolventSettings(AnalysisSettings):
    omega: Values = ()
    tolerance: Tolerance = harmonic.TOLERANCE

    @property
    def values(self) -> tuple[float, ...]:
        return self.omega


class GrowthSettings(AnalysisSettings):
    times: Values = ()
    tolerance: Tolerance = growth.TOLERANCE

    @property
    def values(self) -> tuple[float, ...]:
        return self.times
