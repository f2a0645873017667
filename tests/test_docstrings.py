"""`help()` explains every public function and class: its parameters, result and an example."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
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


def examples():
    """A function must have one. Those that need a whole design are slow."""
    slow = {"environment", "export", "pictures", "place", "sweep", "verify"}
    for name, thing in dict(public_callables()).items():
        if ">>>" in (thing.__doc__ or "") or (name in sw.__all__ and inspect.isfunction(thing)):
            yield pytest.param(thing, id=name, marks=[pytest.mark.slow] * (name in slow))


@pytest.mark.parametrize("thing", list(examples()))
def test_the_example_gives_what_it_shows(thing, channel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"sw": sw, "np": np, "case": channel.case, "study": channel, "system": channel.system}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, "example", None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert any(line.want for line in example.examples)
    assert runner.run(example).failed == 0
