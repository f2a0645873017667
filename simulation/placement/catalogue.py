"""The devices that are to be placed, and the sites that each may take."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stillwake.control.placement.scores import Layout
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
from stillwake.simulation.placement.candidates import PROBES, Candidates
from stillwake.simulation.placement.rules import PlacementSettings, Request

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

    @classmethod
    def at(cls, device: Any, point: Array, size: float = 0.0) -> "Site":
        return cls(device, point, point[None], None, size)


@dataclass(eq=False)
class SiteList:
    """One family's sites. Each device has its `options`, and the site that it was `given`."""

    name: str
    rules: PlacementSettings
    sites: list[Site] = field(default_factory=list)
    options: list[Indices] = field(default_factory=list)
    given: list[int | None] = field(default_factory=list)

    def permitted(self, sites: Iterable[Site]) -> list[Site]:
        return [site for site in sites if self.rules.permits(self.name, site.points, site.wall)]

    def add(self, sites: Sequence[Site]) -> Indices:
        """Returns their numbers. A site that is listed already keeps its own."""
        devices = [site.device for site in self.sites]
        for site in sites:
            if site.device not in devices:
                devices.append(site.device)
                self.sites.append(site)
        return np.array([devices.index(site.device) for site in sites], int)

    def add_device(self, options: Indices, own: Site | None, may_stay: bool) -> None:
        given = None if own is None else int(self.add([own])[0])
        if given is not None and may_stay and self.permitted([self.sites[given]]):
            options = np.union1d(options, given)
        if not len(options):
            raise InputError(
                f"No site is left for the {self.name}. Slots and taps need a wall, and probes the "
                "fluid: check placement.allow, placement.forbid and placement.slot_width."
            )
        self.given.append(given)
        self.options.append(options)

    def add_fixed(self, own: Site | None, is_given: bool) -> None:
        if own is None or not is_given:
            raise InputError(
                f"placement.{self.name} asks for copies of the last of the {self.name}, which is "
                "of a kind that cannot be moved. Put one that can last."
            )
        self.add_device(self.add([own]), own, may_stay=False)

    @property
    def family(self) -> Family:
        places = np.array([site.centre for site in self.sites])
        sizes = np.array([site.size for site in self.sites])
        kinds = np.array([type(site.device).__name__ for site in self.sites])
        distances = np.linalg.norm(places - places[:, None], axis=2)
        clash = (distances < (sizes + sizes[:, None]) / 2) & (kinds == kinds[:, None])
        return Family(self.options, places, clash)

    def start(self, effects: ComplexArray) -> tuple[int, ...]:
        """The given sites, or the nearest that are allowed. New devices take the strongest.

        `effects` has a row for each site, and a column for each mode.
        """
        family = self.family
        chosen: tuple[int, ...] = ()
        for device, given in enumerate(self.given):
            free = family.free((*chosen, 0), device)
            if not len(free):
                raise InputError(
                    f"There is no room for so many {self.name} where they are allowed. Widen "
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
    """`parts` has an entry for each slot of a pair, and `inputs` the actuator of each entry."""

    def __init__(
        self, request: Request, linear: Linearization, spectrum: Spectrum, candidates: Candidates
    ) -> None:
        self._request = request
        self._domain = linear.domain
        self._candidates = candidates
        rules = request.rules
        values = spectrum.eigenvalues[spectrum.foremost]
        W = spectrum.adjoint
        assert W is not None
        self._adjoints = linear.fields(W)
        self._tractions = np.hstack(
            [wall_traction(linear, v, W[:, [n]]) for n, v in enumerate(values)]
        )
        self._actuators = _filled(request.actuators, rules.actuators, _ACTUATORS)
        self.parts = SiteList("actuators", rules)
        self.probes = SiteList("sensors", rules)
        self.inputs: list[int] = []
        self._known: dict[object, Indices] = {}
        for number, actuator in enumerate(self._actuators):
            for part in _parts(actuator, self._domain):
                self.inputs.append(number)
                self._add_part(part, number < len(request.actuators))
        for number, sensor in enumerate(_filled(request.sensors, rules.sensors, _SENSORS)):
            # New probes read each direction across the stream in turn.
            usual = f"velocity-{'yz'[number % (self._domain.space.dimension - 1)]}"
            self._add_sensor(sensor, number < len(request.sensors), usual)

    @property
    def given(self) -> Layout:
        """The sites of the devices that the case has."""
        lists = self.parts.given, self.probes.given
        return Layout(*(tuple(site for site in sites if site is not None) for sites in lists))

    def controllability(self, actuator: Actuator) -> Array:
        """How fast a unit input drives each of the foremost modes."""
        action, comm = actuator.action(self._domain), self._domain.comm
        by_wall = inner(comm, self._tractions, action.wall)
        return np.abs(by_wall + inner(comm, self._adjoints, action.force))

    def actuators_at(self, sites: Sequence[int]) -> list[Actuator]:
        placed: list[Actuator] = []
        for number, pattern in enumerate(self._actuators):
            taken = np.compress(np.equal(self.inputs, number), sites)
            parts = [self.parts.sites[site].device for site in taken]
            own = pattern.chosen("label", "lag") if pattern else {}
            if number >= len(self._request.actuators):
                own["label"] = None
            if len(parts) == 2:
                blowing, suction = (Opening(**slot.chosen(*Opening.model_fields)) for slot in parts)
                parts = [SlotPair(blowing=blowing, suction=suction)]
            placed.append(parts[0].model_copy(update=own))
        return placed

    def sensors_at(self, sites: Sequence[int]) -> list[Sensor]:
        labels = [sensor.label for sensor in self._request.sensors] + [None] * len(sites)
        devices = (self.probes.sites[site].device for site in sites)
        return [each.model_copy(update={"label": labels[n]}) for n, each in enumerate(devices)]

    def _add_part(self, part: Actuator | None, is_given: bool) -> None:
        own = None if part is None else self._actuator_site(part)
        asked_width = self._request.rules.slot_width
        opening = Patch if self._domain.space.dimension == 3 else Slot
        if type(part) is BodyForce:
            shape = part.radius, part.direction
            options = self._screened(shape, self._candidates.for_force(part))
        elif part is not None and type(part) is not opening:
            self.parts.add_fixed(own, is_given)
            return
        elif opening is Patch:
            if asked_width or not isinstance(part, Patch):
                radius = (asked_width or self._usual_width()) / 2
                part = Patch(boundary="", at=(0.0, 0.0, 0.0), radius=radius)
            outline = part.radius, part.size, part.along
            options = self._screened(outline, self._candidates.for_patch(part))
        else:
            slot = None if asked_width or not isinstance(part, Slot) else part
            width = asked_width or (own.size if own else self._usual_width())
            span = slot and slot.angles and (slot.boundary, round(np.ptp(slot.angles), 6))
            options = self._screened((span, f"{width:.2g}"), self._candidates.for_slot(slot, width))
        keeps_shape = asked_width is None or type(part) is BodyForce
        self.parts.add_device(options, own if is_given else None, keeps_shape)

    def _add_sensor(self, sensor: Sensor | None, is_given: bool, usual: str) -> None:
        kind = self._request.rules.sensor_type
        pattern = sensor and sensor.model_copy(update={"label": None})
        own = None if pattern is None else self._sensor_site(pattern)
        keeps_kind = pattern is not None and kind in (None, pattern.type)
        if pattern is None or not keeps_kind:
            pattern = Sensor.members[kind or usual].model_construct()
        if _is_fixed(pattern):
            self.probes.add_fixed(own, is_given)
            return
        on_wall = not keeps_kind or (own is not None and own.wall is not None)
        box = getattr(pattern, "box", None)
        others = {key: value for key, value in pattern if key not in _PLACE_KEYS}
        key = type(pattern), on_wall, repr(others), box and tuple(np.ptp(box, axis=0).round(9))
        if key not in self._known:
            sites = map(self._sensor_site, self._candidates.for_sensor(pattern, on_wall))
            self._known[key] = self.probes.add(self.probes.permitted(sites))
        self.probes.add_device(self._known[key], own if is_given else None, keeps_kind)

    def _screened(self, key: object, actuators: Iterable[Actuator]) -> Indices:
        """The sites that can control a mode; only those that the mesh resolves, if enough do."""
        if key not in self._known:
            sites = []
            for actuator in actuators:
                with suppress(InputError):
                    if self._domain.periodicity:
                        actuator.action(self._domain)  # refuses a jet that a periodic side cuts
                    sites.append(self._actuator_site(actuator))
            if sites := self.parts.permitted(sites):
                strengths = np.array([self.controllability(site.device) for site in sites])
                strong = (strengths >= _LEAST_CONTROLLABILITY * strengths.max(axis=0)).any(axis=1)
                sites = [site for site, keep in zip(sites, strong, strict=True) if keep]
                fine = [site for site in sites if site.device.action(self._domain).resolved]
                sites = fine if 4 * len(fine) >= len(sites) else sites
            self._known[key] = self.parts.add(sites)
        return self._known[key]

    def _actuator_site(self, actuator: Actuator) -> Site:
        if type(actuator) is BodyForce:
            return Site.at(actuator, np.array(actuator.at), actuator.radius)
        if type(actuator) is not Slot and type(actuator) is not Patch:
            return Site.at(actuator, self._candidates.centre)
        wall = self._domain.wall(actuator.boundary)
        velocity = actuator.velocity(wall)
        touched = wall[np.isin(wall.facets, wall.nodes[velocity.any(axis=1)]).any(axis=1)]
        fluxes = np.sum(wall.drawn.flux_weights * velocity, axis=1)
        centre = np.average(wall.points, axis=0, weights=fluxes)
        size = 1.5 * wall.drawn.flux(velocity)
        if isinstance(actuator, Patch):
            size = max(actuator.size or [2 * (actuator.radius or 0.0)])
        return Site(actuator, centre, touched.points, actuator.boundary, size)

    def _sensor_site(self, sensor: Sensor) -> Site:
        if _is_fixed(sensor):
            return Site.at(sensor, self._candidates.centre)
        keys = dict(sensor)
        points, wall = np.array(keys.get("box") or [keys["at"]]), keys.get("boundary")
        if radius := keys.get("radius"):
            axes = np.eye(points.shape[1])
            points = points + radius * np.vstack([0 * axes[0], axes, -axes])
        if type(sensor) is Pressure:
            wall = _wall_at(self._domain, points[0])
        return Site(sensor, points.mean(axis=0), points, wall, _APART * self._request.size)

    def _usual_width(self) -> float:
        """Wide enough for the finest wall's edges."""
        walls = [self._domain.curves[name].drawn for name in self._domain.solid_walls]
        measure = min((float(np.median(wall.measures)) for wall in walls), default=0.0)
        # A triangle's side is 1.5 times the root of its area.
        edge = measure if self._domain.space.dimension == 2 else 1.5 * measure**0.5
        return float(f"{max(_SLOT_WIDTH * self._request.size, 3 * edge):.2g}")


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
