"""What programs and scripts can rely on."""

import dataclasses
import inspect
import re

import pydantic
import typer
from commands import DUCT, ROOT

import stillwake as sw

SHEDDING_CASE = ROOT / "tests" / "data" / "release-162e6da" / "post.toml"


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


def attributes(instance):
    """Those of its class, and those that it was given."""
    given = [name for name in getattr(instance, "__dict__", ()) if name[0] != "_"]
    found = dict.fromkeys([*given, *getattr(instance, "_fields", ())]) | members(type(instance))
    found.pop("__init__", None)
    return found


def instances(folder):
    """What the public calls return, by the call."""
    case = sw.load_case(DUCT, {"control.feedback": "output", "control.order": 2})
    study = sw.Study(case, folder)
    study.run("linearize")
    system = study.system
    regulator = sw.stabilize(system)
    reduction = sw.reduce_system(system, steps=2)
    design = sw.design_controller(system, regulator.riccati, order=2)
    return {
        "Study": study,
        "Study.system": system,
        "Study.system.velocity": system.velocity,
        "Study.spectrum": study.spectrum,
        "Study.model": study.model,
        "Study.controller": study.controller,
        "Study.simulation": study.simulation(),
        "load_system": sw.load_system(folder / "system.mat"),
        "rightmost": sw.rightmost(system, 2),
        "resolvent": sw.resolvent(system, [1.0]),
        "transient_growth": sw.transient_growth(system, [0.1]),
        "solve_riccati": sw.solve_riccati(system),
        "stabilize": regulator,
        "reduce_system": reduction,
        "reduce_system.response": reduction.response,
        "step_response": sw.step_response(system, reduction.model, 0.1, 2),
        "design_controller": design,
        "design_controller.margins": design.margins,
    }


def returned(folder):
    """The attributes of those, and of the environment."""
    found = instances(folder)
    found["environment"] = sw.environment(sw.load_case(SHEDDING_CASE), folder / "gym").unwrapped
    return {call: attributes(instance) for call, instance in found.items()}


def fingerprints(case, folder):
    """Of the records that a run of this case would keep."""
    run = sw.Study(case, folder)._run
    run.prepare()
    kept = {name: key for stage in run.stages for name, key in stage.kept_records(run).items()}
    return {name: key if isinstance(key, str) else list(key) for name, key in kept.items()}
