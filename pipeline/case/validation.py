"""Checks settings, and words what is wrong with them."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ValidationError

from stillwake.case.changes import Place, changed, lookup
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import BadKeyError, Settings, UnknownKeyError, spelling


def validated[T: Settings](
    model: type[T],
    tree: Any,
    changes: Mapping[str, Any],
    locate: Callable[[Place], str] = lambda _: "",
) -> T:
    """The tree with its `changes`, as a `model`. `locate` says where in a file a value stands."""
    tree = changed(tree, changes)
    try:
        return model.model_validate(tree)
    except ValidationError as failure:
        problems = failure.errors()
    # A geometry that is not understood fails to bring the values that a case may leave out.
    inherits = lookup(tree, ["mesh"]) is not None and lookup(tree, ["mesh", "file"]) is None
    orphaned = inherits and any(problem["loc"][:1] == ("mesh",) for problem in problems)
    lines = []
    for problem in problems:
        place, cause = list(problem["loc"]), problem.get("ctx", {}).get("error")
        if orphaned and len(place) == 1 and lookup(tree, place) is None:
            continue
        if isinstance(cause, BadKeyError):
            place += [int(key) - 1 if key.isdecimal() else key for key in cause.key.split(".")]
        if place[-1:] == [0] and str(place[-2]).endswith("_weight"):
            place.pop()
        name = ".".join(str(key + 1) if isinstance(key, int) else key for key in place)
        misplaced = isinstance(cause, UnknownKeyError) and len(place) <= 2
        if misplaced and (homes := _homes(model, str(place[-1]))):
            message = f"unknown key here. It belongs {' or '.join(homes)}."
        elif cause is not None:
            message = str(cause)
        elif problem["type"] == "missing":
            message = "this value is needed. Add it."
        elif problem["type"] == "too_short" and len(problems) > 1:
            continue
        else:
            wanted = problem["msg"].replace("Input", "it").split(", unable")[0]
            message = f"{wanted.split(' or instance of')[0]}, not {problem['input']!r}."
        is_changed = any(spelling(name).startswith(spelling(key)) for key in changes)
        lines.append(f"{'' if is_changed else locate(place)}{name or 'the case'}: {message}")
    raise InputError("\n".join(lines))


def _homes(model: type[Settings], key: str) -> list[str]:
    """Where a key that stands in the wrong table is known."""
    tables = {"above the first table": model} | {
        f"under [{name}]": field.annotation
        for name, field in model.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings)
    }
    return [
        home for home, table in tables.items() if spelling(key) in map(spelling, table.model_fields)
    ]
