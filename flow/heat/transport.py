"""Boussinesq's equations, and the temperature's boundary conditions.

    θ' + v·∇θ = (ν / Pr) Δθ,  and the fluid feels the force Ri (U²/L) (θ − θ₀) against gravity.

θ₀ depends on the height alone, so its force is a gradient, which the pressure would take up. It
is left out because a linear pressure cannot hold the parabola of a stratified fluid at rest, which
would then start to move. The equation of θ is multiplied by the layout's `scalar_weight`, U².
"""

from collections.abc import Mapping

import numpy as np
import ufl

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.boundaries.conditions import Boundary, MovingWall, Periodic, Slip, Wall
from stillwake.flow.boundaries.dirichlet import DirichletData
from stillwake.flow.heat.settings import TemperatureSettings
from stillwake.flow.layout import TEMPERATURE
from stillwake.flow.space import TaylorHood
from stillwake.flow.terms.term import Expression, FlowSymbols
from stillwake.mesh.boundaries.sides import Side, unit

# Of the temperatures' span: more than the rounding of a mesh file in single precision.
_FITS = 1e-5


class Heat:
    """The temperature of a domain, whatever its Reynolds number.

    By boundary, `parts` has the facets that prescribe a temperature, `asked` that temperature, and
    `fluxes` any prescribed heat flux. The other facets conduct no heat. `values` is the whole field
    of the prescribed temperatures, and `fixed` marks this rank's nodes that have one.
    """

    def __init__(
        self,
        settings: TemperatureSettings,
        space: TaylorHood,
        curves: Mapping[str, Side],
        conditions: Mapping[str, Boundary],
        dirichlet: DirichletData,
        length: float,
        speed: float,
    ) -> None:
        self.settings = settings
        self.length = length
        self.speed = speed
        self.place = space.layout.scalar_places[TEMPERATURE]
        self.up = -unit(np.array(settings.gravity or -np.eye(space.dimension)[1]))
        if settings.buoyancy:
            space.coordinates.require_axial("temperature.gravity", 0 - self.up)
        self._space = space
        self._curves = curves
        self._conditions = conditions
        self._outline = dirichlet.outline
        self.parts: dict[str, Side] = {}
        self.asked: dict[str, float] = {}
        self.fluxes: dict[str, float] = {}
        for name in sorted(curves):
            self._read_condition(name, dirichlet)
        if not self.parts:
            raise InputError(
                "temperature: no boundary prescribes one, so its level is not determined. Give a "
                "boundary a temperature."
            )
        self.at_outline, is_set = self._imposed()
        self.values = self.on_side(self._outline, self.at_outline)
        self.fixed = np.isin(space.nodes.ids, self._outline.nodes[is_set])
        self.reference = self._stratification() or (self._ambient(), 0.0)
        """θ₀ at the origin, and its slope upwards."""
        self._load = np.zeros(space.size)
        for name, flux in self.fluxes.items():
            self._load += flux / length * self.surface_integrals(curves[name])

    @property
    def span(self) -> float:
        """The largest difference that the boundaries ask for, directly or by their heat flux."""
        return max([float(np.ptp([*self.asked.values()])), *map(abs, self.fluxes.values())])

    @property
    def free_fall_speed(self) -> float:
        """The scale of the speeds that buoyancy can cause."""
        return self.speed * float(np.sqrt(abs(self.settings.buoyancy) * self.span))

    def conductance(self, viscosity: float) -> float:
        """The factor of Δθ in the weighted equation."""
        return self._space.layout.scalar_weight * viscosity / self.settings.prandtl

    def form(self, flow: FlowSymbols, v: Expression) -> ufl.Form:
        """The temperature's part of F, but for the `load`. Only its convection is not linear."""
        theta, test = flow.scalars[TEMPERATURE]
        diffusivity = flow.viscosity / flow.constant(self.settings.prandtl)
        transport = diffusivity * ufl.inner(flow.calculus.grad(theta), flow.calculus.grad(test))
        transport += flow.calculus.convected(theta, flow.velocity) * test
        level, slope = self.reference
        excess = theta - flow.constant(level) - ufl.dot(flow.constant(slope * self.up), flow.x)
        lift = flow.constant(self.settings.buoyancy * self.speed**2 / self.length * self.up)
        return (excess * ufl.dot(lift, v) - transport) * flow.dx

    def load(self, viscosity: float) -> Array:
        """What the prescribed heat fluxes add to F."""
        return self.conductance(viscosity) * self._load

    def on_side(self, side: Side, temperatures: Array) -> Array:
        """The whole field with these temperatures at a side's nodes, and zeros elsewhere."""
        return self._space.on_curve(side, np.outer(temperatures, self._component))

    def assemble(self, by_cell: Array) -> Array:
        """The whole field that sums contributions to the temperature, given as (node, cell)."""
        return self._space.assemble(np.multiply.outer(self._component, by_cell))

    def from_first(self, field: Array) -> Array:
        """The whole field whose temperature is this one's first component."""
        return np.outer(self._space.by_node(field)[:, 0], self._component).ravel()

    def surface_integrals(self, side: Side) -> Array:
        """∫ φ over a side, for each of the temperature's functions φ."""
        rule = self._space.facet_rule(side)
        by_cell = np.zeros(self._space.cell_points.shape[:2])
        areas = np.linalg.norm(rule.areas, axis=2)
        np.add.at(by_cell, rule.cells, np.einsum("kq,kqa->ka", areas, rule.values))
        return self.assemble(by_cell.T)

    @property
    def _component(self) -> Array:
        return np.eye(self._space.layout.width)[self.place]

    def _read_condition(self, name: str, dirichlet: DirichletData) -> None:
        condition = self._conditions[name]
        temperature, flux = condition.thermal
        if isinstance(condition, Periodic) and (temperature, flux) != (None, None):
            raise InputError(
                f"boundaries.{name}: a periodic side has its partner's temperature. Drop its "
                "temperature or heat_flux."
            )
        # Of a far field, only the part through which the stream enters.
        part = dirichlet.parts.get(name, self._curves[name])
        if temperature is None and flux is None and self._lets_fluid_in(name, dirichlet):
            temperature = 0.0
        if temperature is not None:
            self.parts[name] = part
            self.asked[name] = temperature
        elif flux is not None:
            self.fluxes[name] = flux

    def _lets_fluid_in(self, name: str, dirichlet: DirichletData) -> bool:
        if name not in dirichlet.parts or isinstance(self._conditions[name], Wall | MovingWall):
            return False
        part, velocity = dirichlet.parts[name], dirichlet.asked[name]
        return part.flux(velocity) > 1e-6 * part.measure * np.abs(velocity).max()

    def _imposed(self) -> tuple[Array, np.ndarray]:
        """At the outline's nodes, with whether each has one. Equals in precedence take the mean."""
        nodes = self._outline.nodes
        holds = np.array([np.isin(nodes, part.nodes) for part in self.parts.values()])
        ranks = np.array([[self._conditions[name].precedence] for name in self.parts])
        ranks = np.where(holds, ranks, -np.inf)
        counts = holds & (ranks == ranks.max(axis=0))
        sums = np.array([*self.asked.values()]) @ counts
        return sums / counts.sum(axis=0).clip(min=1), holds.any(axis=0)

    def _stratification(self) -> tuple[float, float] | None:
        """The profile, linear in the height, that meets all boundary conditions, if one does."""
        size = self._outline.size
        middle = float(np.mean(self._outline.points @ self.up))
        rows, wanted = [], []
        for name in sorted(self._curves):
            if name in self.parts:
                heights = (self.parts[name].points @ self.up - middle) / size
                rows.append(np.column_stack([np.ones_like(heights), heights]))
                wanted.append(np.full(len(heights), self.asked[name]))
            elif not isinstance(self._conditions[name], Periodic):
                slopes = self._curves[name].chord_normals @ self.up
                rows.append(np.column_stack([np.zeros_like(slopes), slopes]))
                flux = self.fluxes.get(name, 0.0)
                wanted.append(np.full(len(slopes), -flux * size / self.length))
        terms, values = np.vstack(rows), np.concatenate(wanted)
        level, rise = fit = np.linalg.lstsq(terms, values, rcond=_FITS)[0]
        if not self.span or np.abs(terms @ fit - values).max() > _FITS * self.span:
            return None
        return float(level - rise * middle / size), float(rise / size)

    def _ambient(self) -> float:
        """That of the open boundaries, or else halfway between the walls' extremes."""
        solid = Wall | MovingWall | Slip
        opened = [name for name in self.parts if not isinstance(self._conditions[name], solid)]
        if not opened:
            return (min(self.asked.values()) + max(self.asked.values())) / 2
        measures = [self.parts[name].measure for name in opened]
        return float(np.average([self.asked[name] for name in opened], weights=measures))


def least_diffusivity(heat: Heat | None, viscosity: float) -> float:
    """Of momentum, and of any heat."""
    return viscosity / max(heat.settings.prandtl, 1.0) if heat else viscosity
