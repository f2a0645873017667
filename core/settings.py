"""The base of everything that users set in a case file."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Complex, Real
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ModelWrapValidatorHandler,
    WrapValidator,
    model_validator,
)


def spelling(word: object) -> Any:
    """The one spelling of a keyword that was typed in any case, with spaces or underscores."""
    return "-".join(word.lower().replace("_", " ").split()) if isinstance(word, str) else word


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the known word that was probably meant, or else with all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Known: {', '.join(known)}."


def _real(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false.")
    if isinstance(value, Complex) and not isinstance(value, Real):
        raise ValueError(f"a real number is needed, not {value}.")
    return value


class Coordinates(tuple[float, ...]):
    """A point or a vector. It must have as many numbers as the mesh has dimensions."""


class Components(Coordinates):
    """A vector in the space of the velocities, of which a mode has three on a 2D mesh too."""


def _two_or_three(value: object) -> object:
    if isinstance(value, str | int | float) or (
        isinstance(value, list | tuple) and len(value) not in (2, 3)
    ):
        raise ValueError(
            f"two numbers [x, y] are needed, or three in 3D, with decimal points, not {value!r}."
        )
    return value


def _not_zero(vector: tuple[float, ...]) -> tuple[float, ...]:
    if not any(vector):
        raise ValueError("it is zero, so it has no direction. Give a vector such as [0, 1].")
    return vector


def unset(value: object) -> object:
    return None if spelling(value) in ("auto", "none") else value


def as_tuple(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value,)


def checked_as(usual: Any) -> GetPydanticSchema:
    """With `or_object`: what a file can hold is checked as `usual`, and its errors stay plain."""
    return GetPydanticSchema(lambda _, schema_of: schema_of(usual))


def or_object(take: Callable[[Any], object]) -> WrapValidator:
    """For a key that takes a script's object too. `take` gives its value, or None for any other."""
    return WrapValidator(lambda value, usual: take(value) or usual(value))


class Added:
    """Marks a key that a stored format did not always have: `Annotated[type, Added]`."""


Auto = BeforeValidator(unset)
Keyword = BeforeValidator(spelling)
Number = Annotated[float, BeforeValidator(_real)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(_real), Field(ge=0)]
Size = Annotated[Count, Field(gt=0)]
Point = Annotated[tuple[Number, ...], BeforeValidator(_two_or_three), AfterValidator(Coordinates)]
Direction = Annotated[Point, AfterValidator(_not_zero)]
VelocityDirection = Annotated[Direction, AfterValidator(Components)]


class BadKeyError(ValueError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class UnknownKeyError(BadKeyError):
    pass


class Settings(BaseModel):
    """A frozen table of values. Keys ignore letter case, and an unknown key is an error."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        names = {spelling(name): name for name in cls.model_fields}
        matched = {}
        for key, value in given.items():
            name = names.get(spelling(key))
            if name is None:
                raise UnknownKeyError(key, f"unknown key. {suggestion(str(key), cls.model_fields)}")
            if name in matched:
                raise BadKeyError(key, "this key is given twice. Keep one.")
            matched[name] = value
        return matched

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        """A key that has no meaning in this dimension, and why."""
        return None

    def _third_velocity(self) -> str | None:
        """A key that needs one, which a 2D mesh has only in a mode with a wavenumber."""
        return None

    def chosen(self, *names: str) -> dict[str, Any]:
        """Pick some of the values.

        Args:
            names: Their keys.

        Returns:
            The values by key.
        """
        values = dict(self)
        return {name: values[name] for name in names}


OWN_CLASS = "class "
"""Starts the `type` of a user's class that sets none, so that it hides no other kind."""


class Kind(Settings):
    """A family of classes from which a case file picks by `type`.

    A direct subclass starts a family. Its own subclasses join it by setting `type`. A user's class
    that sets none joins as "class NAME", so that the case.toml of its run can be read again.
    """

    type: ClassVar[str]
    members: ClassVar[dict[str, Any]]

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if Kind in cls.__bases__:
            cls.members = {}
            return
        if "type" not in vars(cls) and not cls.__module__.startswith("stillwake."):
            cls.type = OWN_CLASS + cls.__name__
        if "type" in vars(cls):
            cls.members[spelling(cls.type)] = cls

    @model_validator(mode="wrap")
    @classmethod
    def _pick(cls, given: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(given, Mapping) or Kind not in cls.__bases__:
            return handler(given)
        rest = {key: value for key, value in given.items() if spelling(key) != "type"}
        if len(given) - len(rest) > 1:
            raise BadKeyError("type", "this key is given twice. Keep one.")
        name = next((str(value) for key, value in given.items() if key not in rest), None)
        if name is None:
            raise ValueError(f"a 'type' is needed. Known: {', '.join(cls.members)}.")
        # Release 0.2 wrote the bare name of such a class.
        if member := cls.members.get(spelling(name)) or cls.members.get(spelling(OWN_CLASS + name)):
            return member.model_validate(rest)
        own = (
            "A kind of your own is known only to the Python script that defines its class, so "
            "make the call there, or give the command --import FILE"
        )
        if name.startswith(OWN_CLASS):
            raise BadKeyError("type", f"unknown type '{name}'. {own}.")
        hint = suggestion(name, cls.members)
        hint += f" {own}." if hint.startswith("Known") else ""
        raise BadKeyError("type", f"unknown type '{name}'. {hint}")


def walked(value: object, place: str = "") -> Iterator[tuple[str, object]]:
    """Every table, entry and point within a value, by its dotted key. Defaults are left out."""
    yield place.strip("."), value
    if isinstance(value, Settings):
        fields = type(value).model_fields
        items: Iterable = ((key, each) for key, each in value if each != fields[key].default)
    elif isinstance(value, Mapping):
        items = value.items()
    else:
        items = enumerate(value, 1) if type(value) is tuple else ()
    for key, item in items:
        yield from walked(item, f"{place}.{key}")


_NO_THIRD_VELOCITY = (
    "the mesh is 2D, so there is no z. Only a mode whose flow.wavenumber is not 0 has a third "
    "velocity there."
)


def misfit(settings: Settings, dimension: int, wavenumber: float = 0.0) -> tuple[str, str] | None:
    """The first key that does not suit a mesh of this dimension, and what to do about it."""
    is_plane = dimension == 2 and not wavenumber
    for place, value in walked(settings):
        if isinstance(value, Components) and len(value) > dimension:
            if is_plane:
                return place, _NO_THIRD_VELOCITY
        elif isinstance(value, Coordinates) and len(value) != dimension:
            count = "two numbers [x, y]" if dimension == 2 else "three numbers [x, y, z]"
            return place, (
                f"the mesh is {dimension}D, so {count} are needed, with decimal points, not "
                f"{list(value)}."
            )
        if isinstance(value, Settings) and (found := value._misfit(dimension)):
            return f"{place}.{found[0]}".strip("."), found[1]
        if isinstance(value, Settings) and is_plane and (key := value._third_velocity()):
            return f"{place}.{key}", _NO_THIRD_VELOCITY
    return None


def only_in_3d(settings: Settings, dimension: int, *keys: str) -> tuple[str, str] | None:
    """For `_misfit`: the first of these keys that is set on a 2D mesh."""
    given = [key for key in keys if dimension == 2 and getattr(settings, key) is not None]
    return (given[0], "it is for 3D flows, and the mesh is 2D. Drop it.") if given else None
