"""Checks settings, and words what is wrong with them."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ValidationError

from stillwake.case.changes import Place, changed
from stillwake.core.errors import InputError
from stillwake.core.settings import BadKeyError, Settings, spelling


def validated[T: Settings](
    model: type[T],
    tree: Any,
    changes: Mapping[str, Any],
    locate: Callable[[Place], str] = lambda _: "",
) -> T:
    """The tree with its `changes`, as a `model`. `locate` says where in a file a value stands."""
    try:
        return model.model_validate(changed(tree, changes))
    except ValidationError as failure:
        problems = failure.errors()
    lines = []
    for problem in problems:
        place, cause = list(problem["loc"]), problem.get("ctx", {}).get("error")
        if isinstance(cause, BadKeyError):
            place += cause.key.split(".")
        if place[-1:] == [0] and str(place[-2]).endswith("_weight"):
            place.pop()
        name = ".".join(str(key + 1) if isinstance(key, int) else key for key in place)
        if cause is not None:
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
