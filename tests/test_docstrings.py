"""`help()` explains every public function and class, with each parameter and the result."""

import dataclasses
import inspect
import re

import pytest

import stillwake as sw


def public_callables():
    for name in sw.__all__:
        yield name, (owner := getattr(sw, name))
        for base in getattr(owner, "__mro__", ()):
            for member, value in vars(base).items() if "stillwake" in base.__module__ else ():
                if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
                    yield f"{name}.{member}", getattr(owner, member)


def parameters(thing):
    if not inspect.isclass(thing):
        return dict(inspect.signature(thing).parameters) if callable(thing) else {}
    if dataclasses.is_dataclass(thing):
        return dict.fromkeys(field.name for field in dataclasses.fields(thing))
    if "__init__" in vars(thing):
        return parameters(thing.__init__)
    return dict.fromkeys(getattr(thing, "model_fields", ()))


@pytest.mark.parametrize(
    ("name", "thing"),
    dict(public_callables()).items(),
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_docstring_is_complete(name, thing):
    text = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
    assert text
    names = parameters(thing).keys() - {"self"}
    assert [n for n in names if not re.search(rf"^\s*\**{n}:", text, re.M)] == []
    assert "options" not in names
    if inspect.isfunction(thing) and thing.__annotations__.get("return") is not None:
        assert "Returns:" in text
