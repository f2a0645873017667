"""Short reprs. One rank may ask for one, so none is collective, and none computes."""

import dataclasses
from typing import Any

import numpy as np

# A list of up to so many numbers is written out.
_FEW = 4


def short_repr(thing: object, **facts: object) -> str:
    """`<Class name=value, ...>`, without the facts that are None."""
    listed = ", ".join(f"{name}={_brief(fact)}" for name, fact in facts.items() if fact is not None)
    return f"<{type(thing).__name__} {listed}>"


def fields_repr(self: Any) -> str:
    """The `__repr__` of a dataclass that holds arrays: their shapes stand in."""
    names = [field.name for field in dataclasses.fields(self) if field.repr]
    return short_repr(self, **{name: getattr(self, name) for name in names})


def _brief(value: object) -> str:
    if isinstance(value, float | complex):
        return f"{value.real:.6g}" if value.imag == 0 else f"{value:.4g}"
    if isinstance(value, np.ndarray):
        is_short = value.ndim == 1 and value.size <= _FEW
        return _brief(value.tolist()) if is_short else f"array{value.shape}"
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        shown = [*map(_brief, value[:_FEW]), *["…"] * (len(value) > _FEW)]
        return f"[{', '.join(shown)}]"
    return repr(value)
