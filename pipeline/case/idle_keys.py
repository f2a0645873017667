"""Keys that a case sets, and that nothing in its kind of run reads."""

from collections.abc import Iterable, Iterator

from stillwake.case.analyses import AnalysisSettings
from stillwake.case.file import load_case
from stillwake.case.settings import Case, ControlSettings, ReductionSettings, SimulationSettings

_GAIN = ("method", "tolerance", "input_weight", "output_weight", "weights", "max_dimension")
_ESTIMATOR = ("order", "max_order", "order_rule", "sensor_weight", "integral_time")


def idle_keys(case: Case, has_own_controller: bool) -> list[str]:
    """Warnings that name them. `has_own_controller` is for one that a program passed."""
    warnings, named = [], set()
    has_own_controller = has_own_controller or case.forcing is not None
    for table, keys, reason in _rules(case, has_own_controller):
        idle = [f"{table}.{key}" for key in keys if _is_set(case, table, key)]
        if idle := [name for name in idle if name not in named]:
            named.update(idle)
            verb = "has" if len(idle) == 1 else "have"
            warnings.append(f"{', '.join(idle)} {verb} no effect {reason}.")
    control = case.control
    own_law = has_own_controller or control.file or control.gain_file or control.schedule
    if (own_law or control.feedback == "none") and _has_own_objectives(case):
        warnings.append("[[objectives]] have no effect, since no feedback is designed.")
    return warnings


def _rules(case: Case, has_own_controller: bool) -> Iterator[tuple[str, Iterable[str], str]]:
    control, reduction = case.control, case.reduction
    seed = [] if case.disturbances else ["seed"]
    every = [key for key in ControlSettings.model_fields if key not in ("feedback", "seed")] + seed
    if control.feedback == "none":
        yield "control", every, 'with control.feedback = "none"'
    if case.flow.wavenumber:
        linear_only = "with a flow.wavenumber, which has no nonlinear simulation"
        yield "simulation", SimulationSettings.model_fields, linear_only
        yield "control", ["noise"], linear_only
    for table, key in (("resolvent", "omega"), ("growth", "times")):
        if not getattr(case, table).values:
            yield table, AnalysisSettings.model_fields, f"without {table}.{key}"
    if not case.is_instrumented:
        lack = f"without [[{'sensors' if case.actuators else 'actuators'}]]"
        yield "reduction", ReductionSettings.model_fields, lack
        if not (case.can_close_loop or (has_own_controller and case.actuators)):
            yield "control", every, lack
            if control.feedback != "none":
                timing = ("switch_on", "end", "dt", "disturbance", "snapshots", "inflow")
                yield "simulation", timing, f'{lack}, unless control.feedback = "none"'
    if case.forcing:
        gain = () if reduction.loop == "closed" else _GAIN
        yield "control", (*gain, *_ESTIMATOR, "capture", "noise"), "with [forcing]"
    if has_own_controller:
        yield "control", ["file", "gain_file", "schedule"], "when a controller is passed as well"
    if control.gain_file:
        yield "control", (*_GAIN, "capture"), "with control.gain_file"
    if has_own_controller or control.file or control.schedule:
        # A reduced model of the closed loop still takes the designed gain.
        gain = () if reduction.loop == "closed" else _GAIN
        law = "control.schedule" if control.schedule else "a controller of your own"
        yield "control", (*gain, *_ESTIMATOR, "capture"), f"with {law}"
    elif control.feedback == "state":
        # The simulation names noise and sample_time itself.
        yield "control", (*_ESTIMATOR, *seed), 'unless control.feedback = "output"'
    elif control.feedback == "robust":
        yield "control", ["capture", "order_rule"], 'with control.feedback = "robust"'
    if control.feedback != "robust" or has_own_controller or control.file or control.schedule:
        yield "control", ["tuning_seed"], "unless a robust controller is designed"
    if control.order:
        yield "control", ["max_order", "order_rule"], "beside control.order"
    if not control.set_points:
        yield "control", ["integral_time"], "without control.set_points"
    if not control.noise:
        yield "control", seed, "without control.noise"
    if reduction.order:
        yield "reduction", ["truncate"], "beside reduction.order"


def _has_own_objectives(case: Case) -> bool:
    inherited = load_case(case.mesh.geometry).objectives if case.mesh.geometry else ()
    return case.objectives not in ((), inherited)


def _is_set(case: Case, table: str, key: str) -> bool:
    """A stored case.toml spells out its defaults, so only another value shows an intention."""
    settings = getattr(case, table)
    value = getattr(settings, key)
    if value == type(settings).model_fields[key].default:
        return False
    if case.mesh.geometry is None:
        return True
    scales = {"mesh.scale": case.mesh.scale, "flow.speed": case.flow.speed}
    return value != getattr(getattr(load_case(case.mesh.geometry, scales), table), key)
