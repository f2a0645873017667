"""What programs and scripts can rely on."""

import dataclasses
import inspect
import re

import pydantic
import typer

import stillwake as sw


def parameters(function):
    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        return re.sub(r" object at 0x\w+| at 0x\w+", "", repr(parameter.default))

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in listed if p.name != "self"]


def members(cls):
    """Its public attributes that are ours: parameters for a method, None for any other."""
    found = {}
    for base in reversed([base for base in cls.__mro__ if base.__module__.startswith("stillwake")]):
        for name, member in vars(base).items():
            if inspect.isfunction(member) and (name == "__init__" or name[0] != "_"):
                found[name] = parameters(member)
            elif isinstance(member, property) and name[0] != "_":
                found[name] = None
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    return found | dict.fromkeys(getattr(cls, "model_fields", ()))


def keys(model, prefix=""):
    """The keys of a table of settings or figures, those of its tables and kinds included."""
    for name, field in model.model_fields.items():
        yield prefix + name
        inner = [field.annotation]
        for part in inner:
            inner += getattr(part, "__args__", ())
            if inspect.isclass(part) and issubclass(part, pydantic.BaseModel):
                for kind, member in getattr(part, "members", {"": part}).items():
                    if member.__module__.startswith("stillwake"):
                        yield from keys(member, f"{prefix}{name}{kind and f'[{kind}]'}.")


def surface(app):
    public = {name: getattr(sw, name) for name in sw.__all__}
    commands = typer.main.get_command(app).commands
    return {
        "functions": {n: parameters(f) for n, f in public.items() if inspect.isfunction(f)},
        "classes": {n: members(cls) for n, cls in public.items() if inspect.isclass(cls)},
        "keys": {cls.__name__: list(keys(cls)) for cls in (sw.Case, sw.Result, sw.SweepResult)},
        "flags": {
            name: [
                flag for option in command.params for flag in option.opts + option.secondary_opts
            ]
            for name, command in commands.items()
        },
    }
