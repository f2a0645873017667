"""The devices that are to be placed, and the sites that each may take."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stillwake.case.settings import Case
from stillwake.control.placement.search import Family
from stillwake.core.blocks import inner
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, ComplexArray, Indices
from stillwake.flow.devices.actuators import Actuator, BodyForce, Patch, Slot, SlotPair
from stillwake.flow.devices.openings import Opening
from stillwake.flow.devices.sensors import Pressure, Sensor, WallShear
from stillwake.flow.domain import Domain
from stillwake.flow.linearization import Linearization
from stillwake.flow.sensitivity import wall_traction
from stillwake.stages.placing.candidates import PROBES, Candidates

_ACTUATORS, _SENSORS = 2, 3
# In body sizes: a slot of 20° on a circle, and the least distance between two probes.
_SLOT_WIDTH, _APART = 0.175, 0.1
# The noise enters with the inputs, so the cost alone would hide an actuator where it does nothing.
# Each must have this share of the best site's controllability of an unstable mode.
_LEAST_CONTROLLABILITY = 0.3
# What is left of the direction among the modes that a new device has taken. The next then prefers
# another, as a double mode needs.
_LEFT = 0.1
_PLACE_KEYS = {"boundary", "angles", "between", "at", "box"}


class Site(NamedTuple):
    """A device without its label and lag, at one place. Two of a kind keep their `size` apart."""

    device: Any
    centre: Array
    points: Array
    wall: str | None
    size: float


@dataclass(eq=False)
class SiteList:
    """One family's sites. Each device has its `options`, and the site that it was `given`."""

    sites: list[Site] = field(default_factory=list)
    options: list[Indices] = field(default_factory=list)
    given: list[int | None] = field(default_factory=list)

    def add(self, site: Site) -> int:
        known = next((n for n, other in enumerate(self.sites) if other.device == site.device), None)
        if known is None:
            self.sites.append(site)
        return len(self.sites) - 1 if known is None else known

    @property
    def family(self) -> Family:
        places = np.array([site.centre for site in self.sites])
        sizes = np.array([site.size for site in self.sites])
        kinds = np.array([type(site.device).__name__ for site in self.sites])
        distances = np.linalg.norm(places - places[:, None], axis=2)
        clash = (distances < (sizes + sizes[:, None]) / 2) & (kinds == kinds[:, None])
        return Family(self.options, places, clash)

    def start(self, name: str, effects: ComplexArray) -> tuple[int, ...]:
        """The given sites, or the nearest that are allowed. New devices take the strongest.

        `effects` has a row for each site, and a column for each mode.
        """
        family = self.family
        chosen: tuple[int, ...] = ()
        for device, given in enumerate(self.given):
            free = family.free((*chosen, 0), device)
            if not len(free):
                raise InputError(
                    f"There is no room for so many {name} where they are allowed. Widen "
                    "placement.allow, narrow placement.forbid, or ask for fewer."
                )
            ranks = -np.linalg.norm(effects[free], axis=1)
            if given is not None:
                ranks = np.linalg.norm(family.places[free] - family.places[given], axis=1)
            chosen = (*chosen, int(free[ranks.astype(np.float32).argmin()]))
            taken = effects[chosen[-1]] / (np.linalg.norm(effects[chosen[-1]]) or 1.0)
            effects = effects - (1 - _LEFT) * np.outer(effects @ taken.conj(), taken)
        return chosen


class Catalogue:
    """`actuators` and `sensors` are the patterns, as many as were asked for.

    `parts` has an entry for each slot of a pair, and `inputs` the actuator of each entry.
    """

    def __init__(
        self, case: Case, linear: Linearization, spectrum: Spectrum, candidates: Candidates
    ) -> None:
        self._case = case
        self._domain = linear.domain
        self._candidates = candidates
        rules = case.placement
        values = spectrum.eigenvalues[spectrum.foremost]
        W = spectrum.adjoint
        assert W is not None
        self._adjoints = linear.fields(W)
        self._tractions = np.hstack(
            [wall_traction(linear, v, W[:, [n]]) for n, v in enumerate(values)]
        )
        self.actuators: list[Actuator | None] = _filled(case.actuators, rules.actuators, _ACTUATORS)
        self.sensors: list[Sensor | None] = _filled(case.sensors, rules.sensors, _SENSORS)
        self.parts, self.probes = SiteList(), SiteList()
        self.inputs: list[int] = []
        self._known: dict[object, Indices] = {}
        for number, actuator in enumerate(self.actuators):
            for part in _parts(actuator, self._domain):
                self.inputs.append(number)
                self._add_part(part, number < len(case.actuators))
        for number, sensor in enumerate(self.sensors):
            # New probes read each direction across the stream in turn.
            usual = f"velocity-{'yz'[number % (self._domain.space.dimension - 1)]}"
            self._add_sensor(sensor, number < len(case.sensors), usual)

    def controllability(self, actuator: Actuator) -> Array:
        """How fast a unit input drives each of the foremost modes."""
        action, comm = actuator.action(self._domain), self._domain.comm
        driven = inner(comm, self._tractions, action.wall) + inner(
            comm, self._adjoints, action.force
        )
        return np.abs(driven)

    def actuators_at(self, sites: Sequence[int]) -> list[Actuator]:
        placed: list[Actuator] = []
        for number, pattern in enumerate(self.actuators):
            parts = [
                self.parts.sites[s].device
                for s, n in zip(sites, self.inputs, strict=True)
                if n == number
            ]
            own = pattern.chosen("label", "lag") if pattern else {}
            if number >= len(self._case.actuators):
                own["label"] = None
            if len(parts) == 2:
                blowing, suction = (Opening(**slot.chosen(*Opening.model_fields)) for slot in parts)
                parts = [SlotPair(blowing=blowing, suction=suction)]
            placed.append(parts[0].model_copy(update=own))
        return placed

    def sensors_at(self, sites: Sequence[int]) -> list[Sensor]:
        labels = [sensor.label for sensor in self._case.sensors] + [None] * len(sites)
        devices = (self.probes.sites[site].device for site in sites)
        return [each.model_copy(update={"label": labels[n]}) for n, each in enumerate(devices)]

    def _add_part(self, part: Actuator | None, is_given: bool) -> None:
        own = None if part is None else self._actuator_site(part)
        width, rules = self._case.placement.slot_width, self._case.placement
        is_solid = self._domain.space.dimension == 3
        if is_solid and (part is None or type(part) is Patch):
            patch = part
            if width or not isinstance(patch, Patch):
                radius = (width or self._usual_width()) / 2
                patch = Patch(boundary="", at=(0.0, 0.0, 0.0), radius=radius)
            shape = patch.radius, patch.size, patch.along
            options = self._screened(shape, self._candidates.for_patch(patch))
            is_option = rules.slot_width is None
        elif not is_solid and (part is None or type(part) is Slot):
            slot = None if width or not isinstance(part, Slot) else part
            width = width or (own.size if own else self._usual_width())
            span = slot and slot.angles and (slot.boundary, round(np.ptp(slot.angles), 6))
            options = self._screened((span, f"{width:.2g}"), self._candidates.for_slot(slot, width))
            is_option = rules.slot_width is None
        elif type(part) is BodyForce:
            options = self._screened(
                (part.radius, part.direction), self._candidates.for_force(part)
            )
            is_option = True
        else:
            self._add_fixed(self.parts, "actuators", own, is_given)
            return
        self._add_options(self.parts, "actuators", own if is_given else None, options, is_option)

    def _add_sensor(self, sensor: Sensor | None, is_given: bool, usual: str) -> None:
        kind, own = self._case.placement.sensor_type, None
        pattern = sensor and sensor.model_copy(update={"label": None})
        if pattern is not None:
            own = self._sensor_site(pattern)
        is_option = pattern is not None and kind in (None, getattr(pattern, "type", None))
        if pattern is None or not is_option:
            pattern = Sensor.members[kind or usual].model_construct()
        on_wall = not is_option or (own is not None and own.wall is not None)
        key = type(pattern), on_wall, repr({k: v for k, v in pattern if k not in _PLACE_KEYS})
        if box := getattr(pattern, "box", None):
            key += (tuple(np.ptp(box, axis=0).round(9)),)  # type: ignore[assignment]
        if key not in self._known:
            if not (copies := list(self._candidates.for_sensor(pattern, on_wall))) and _is_fixed(
                pattern
            ):
                self._add_fixed(self.probes, "sensors", own, is_given)
                return
            sites = self._permitted("sensors", map(self._sensor_site, copies))
            self._known[key] = np.array([self.probes.add(site) for site in sites], int)
        self._add_options(
            self.probes, "sensors", own if is_given else None, self._known[key], is_option
        )

    def _add_options(
        self, sites: SiteList, family: str, own: Site | None, options: Indices, is_option: bool
    ) -> None:
        given = None if own is None else sites.add(own)
        if given is not None and is_option and self._permitted(family, [sites.sites[given]]):
            options = np.union1d(options, given)
        if not len(options):
            raise InputError(
                f"No site is left for the {family}. Slots and taps need a wall, and probes the "
                "fluid: check placement.allow, placement.forbid and placement.slot_width."
            )
        sites.given.append(given)
        sites.options.append(options)

    def _add_fixed(self, sites: SiteList, family: str, own: Site | None, is_given: bool) -> None:
        assert own is not None
        if not is_given:
            raise InputError(
                f"placement.{family} asks for copies of the last of the {family}, which is of a "
                "kind that cannot be moved. Put one that can last."
            )
        sites.given.append(sites.add(own))
        sites.options.append(np.array(sites.given[-1:]))

    def _screened(self, key: object, actuators: Iterable[Actuator]) -> Indices:
        """The sites that can control a mode; only those that the mesh resolves, if enough do."""
        if key not in self._known:
            sites = []
            for actuator in actuators:
                with suppress(InputError):
                    sites.append(self._actuator_site(actuator))
            if sites := self._permitted("actuators", sites):
                strengths = np.array([self.controllability(site.device) for site in sites])
                strong = (strengths >= _LEAST_CONTROLLABILITY * strengths.max(axis=0)).any(axis=1)
                sites = [site for site, keep in zip(sites, strong, strict=True) if keep]
                fine = [site for site in sites if site.device.action(self._domain).resolved]
                sites = fine if 4 * len(fine) >= len(sites) else sites
            self._known[key] = np.array([self.parts.add(site) for site in sites], int)
        return self._known[key]

    def _permitted(self, family: str, sites: Iterable[Site]) -> list[Site]:
        return [s for s in sites if self._case.placement.permits(family, s.points, s.wall)]

    def _actuator_site(self, actuator: Actuator) -> Site:
        if type(actuator) is BodyForce:
            return Site(
                actuator, np.array(actuator.at), np.array([actuator.at]), None, actuator.radius
            )
        if type(actuator) is not Slot and type(actuator) is not Patch:
            return Site(actuator, self._candidates.centre, self._candidates.centre[None], None, 0.0)
        wall = self._domain.wall(actuator.boundary)
        velocity = actuator.velocity(wall)
        touched = wall[np.isin(wall.facets, wall.nodes[velocity.any(axis=1)]).any(axis=1)]
        centre = np.average(wall.points, axis=0, weights=np.sum(wall.flux_weights * velocity, 1))
        size = 1.5 * wall.flux(velocity)
        if isinstance(actuator, Patch):
            size = max(actuator.size or [2 * (actuator.radius or 0.0)])
        return Site(actuator, centre, touched.points, actuator.boundary, size)

    def _sensor_site(self, sensor: Sensor) -> Site:
        if _is_fixed(sensor):
            return Site(sensor, self._candidates.centre, self._candidates.centre[None], None, 0.0)
        keys = dict(sensor)
        points, wall = np.array(keys.get("box") or [keys["at"]]), keys.get("boundary")
        if radius := keys.get("radius"):
            axes = np.eye(points.shape[1])
            points = points + radius * np.vstack([0 * axes[0], axes, -axes])
        if type(sensor) is Pressure:
            wall = _wall_at(self._domain, points[0])
        return Site(sensor, points.mean(axis=0), points, wall, _APART * self._case.force_length)

    def _usual_width(self) -> float:
        """Wide enough for the finest wall's edges."""
        walls = [self._domain.curves[name] for name in self._domain.solid_walls]
        measure = min((float(np.median(wall.measures)) for wall in walls), default=0.0)
        # A triangle's side is 1.5 times the root of its area.
        edge = measure if self._domain.space.dimension == 2 else 1.5 * measure**0.5
        return float(f"{max(_SLOT_WIDTH * self._case.force_length, 3 * edge):.2g}")


def _filled[T](given: Sequence[T], asked: int | None, usual: int) -> list[T | None]:
    """Further devices are like the last, or of the usual kind."""
    count = asked or len(given) or usual
    return [*given, *[given[-1] if given else None] * count][:count]


def _parts(actuator: Actuator | None, domain: Domain) -> list[Actuator | None]:
    """In 3D, slots and their pairs stay as they are."""
    is_plane = domain.space.dimension == 2
    if actuator is None:
        if domain.enclosed and not is_plane:
            raise InputError(
                "A patch cannot blow into an enclosed flow. Add a body-force under [[actuators]], "
                "and it is moved."
            )
        return [None, None] if domain.enclosed else [None]
    if isinstance(actuator, SlotPair) and is_plane:
        return [Slot(**dict(opening)) for opening in (actuator.blowing, actuator.suction)]
    if type(actuator) in (Slot if is_plane else Patch, BodyForce):
        return [actuator.model_copy(update={"label": None, "lag": None})]
    return [actuator]


def _is_fixed(sensor: Sensor) -> bool:
    return type(sensor) not in (WallShear, Pressure, *PROBES)


def _wall_at(domain: Domain, point: Array) -> str | None:
    for name in domain.solid_walls:
        nearest, _, edge = domain.curves[name].nearest(point)
        if np.linalg.norm(nearest - point) < 0.4 * edge:
            return name
    return None
