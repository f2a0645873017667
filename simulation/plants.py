"""A linearised flow as a generalised plant, and a gain that is carried to it from another flow."""

from dataclasses import dataclass, replace

import numpy as np

from stillwake.control.plant import Plant
from stillwake.core.extension import own_share
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.flow.linearization import Linearization


def plant_of(linear: Linearization, delay: float = 0.0) -> Plant:
    """Without disturbances, noise enters `estimated_system` where the actuators do.

    A design takes the disturbances for white, whatever their lags.
    """
    has_objectives = linear.instruments.objectives is not None
    fluid = estimated_system(linear)
    if not linear.instruments.disturbances:
        return Plant(linear.system, linear.regulated, fluid, has_objectives, delay)
    Bw = np.pad(disturbance_loads(linear), ((0, len(fluid.B) - len(linear.fluid.B)), (0, 0)))
    disturbed, excited = (
        replace(fluid, B=B, D=np.zeros((fluid.outputs, B.shape[1])))
        for B in (Bw, np.hstack([Bw, fluid.B]))
    )
    return Plant(linear.system, linear.regulated, disturbed, has_objectives, delay, excited)


def estimated_system(linear: Linearization) -> System:
    """That whose states a Kalman filter estimates: as a rule the fluid, behind any lags.

    A sensor at a wall would read the lifting of white noise there, so the noise passes the lags
    first. That needs readings without a term in the input's rate, unlike a pressure or a force.
    """
    placed = linear.instruments
    return linear.system if placed.sensors_feel_lifting and not placed.reads_rates else linear.fluid


def measured_plant(linear: Linearization, delay: float = 0.0) -> Plant:
    """For the check of a given feedback, which needs no cost."""
    return Plant(linear.system, linear.system, linear.fluid, delay=delay)


def disturbance_loads(linear: Linearization) -> Array:
    """This rank's rows of B_w, for noises of which the strongest has the intensity 1."""
    return linear.disturbances.B * linear.instruments.disturbances.amplitudes


@dataclass(frozen=True, eq=False)
class CarriedGain:
    """A gain in a form that does not depend on the base flow. Rank 0 holds it.

    On its own mesh that is K as it stands, since the lifting does not depend on the Reynolds
    number. For another mesh it is the `fields` k of u = −∫ k·v, as (node, component, input), and
    K's columns `on_lags`.
    """

    K: Array | None = None
    fields: Array | None = None
    on_lags: Array | None = None
    notes: tuple[str, ...] = ()

    def on(self, linear: Linearization) -> Array:
        """This rank's columns of K. A field is projected, so that it ignores gradients."""
        domain, system = linear.domain, linear.system
        if domain.comm.bcast(self.K is not None):
            return system.velocity.scatter(None if self.K is None else self.K.T).T
        width = domain.comm.bcast(None if self.fields is None else self.fields.shape[1])
        if width != domain.space.layout.width:
            raise InputError(
                "control.gain_file: only one of the two flows carries a temperature, or has a "
                "wavenumber. Name a run with the same equations."
            )
        k = domain.space.nodes.scatter(self.fields).reshape(-1, system.inputs)
        Kt = multiply(domain.M, domain.mass.solve(domain.P.T @ multiply(domain.equations.M, k)))
        on_lags = domain.comm.bcast(self.on_lags).T
        return np.vstack([Kt, on_lags[own_share(domain.comm, len(on_lags))]]).T
