"""Carries a run's shedding and its law to another Reynolds number, mesh or group of ranks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from stillwake.case.meshed_flow import MeshedFlow, make_mesh
from stillwake.case.settings import Case
from stillwake.control.loop import Law
from stillwake.control.schedule import Schedule, StateLaw
from stillwake.control.signals import SignalChain
from stillwake.control.user_law import reads_state
from stillwake.core.extension import own_share
from stillwake.core.runtime.parallel import Array, Comm, together
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import Linearization, linearize
from stillwake.flow.stepping.outputs import Outputs
from stillwake.mesh.sampling import sampling_matrix
from stillwake.simulation.plants import CarriedGain
from stillwake.simulation.robust.envelope import Trial
from stillwake.simulation.robust.points import operating_point
from stillwake.simulation.robust.trials import Finding, Patience, run_trials
from stillwake.simulation.time_scales import cfl_step
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import Steppers, signal_chain
from stillwake.stages.nonlinear.robust import free_flow, require_free_load
from stillwake.stages.nonlinear.scheduled_law import state_powers
from stillwake.sweeps.groups import Groups

type Carry = Callable[[Array], Array | None]
"""From values at the run's nodes to those at another mesh's, on that group's first rank."""


class Original:
    """All that a rig would know of the run, and its shedding. Rank 0 has the mesh and fields."""

    def __init__(self, run: FlowRun, law: Law, load_ratio: float | None = None) -> None:
        comm = run.comm
        linear = run.product(LINEARIZE)
        space = linear.domain.space
        free = free_flow(run)
        run.shared(Steppers).close()
        self.case = run.case
        self.period = free.period
        self._sheds = free.sheds
        self._chain = signal_chain(run, free.scales)
        self._cfl_step = cfl_step(linear)
        self._mesh, self._mesh_as_read = run.flow.mesh, run.flow.mesh_as_read
        self._law = law
        self._patience = Patience(load_ratio=load_ratio)

        def whole(field: Array) -> Array:
            return space.nodes.gather(space.by_node(field))

        def on_lags(rows: Array) -> Array:
            return np.concatenate(comm.allgather(rows[len(linear.fluid.B) :]))

        self._w = whole(free.w)
        self._base = whole(linear.steady.velocity) if reads_state(law) else np.zeros(0)
        self._gains = []
        for gain in () if callable(law) else law.gains:
            fields = whole(linear.fields(linear.system.mass.solve(gain.Kt)))
            about = whole(linear.steady.velocity + linear.fields(gain.mean))
            self._gains.append((fields, on_lags(gain.Kt).T, about, on_lags(gain.mean)))
        # A robust controller takes its first sample for that.
        self._tare = None if run.is_robust else Outputs(linear).steady_y

    def hand_to(self, groups: Groups) -> None:
        """Before they try anything. Only their first ranks need what is whole."""
        self._mesh, self._mesh_as_read = groups.to_first_ranks((self._mesh, self._mesh_as_read))
        self._w, self._base, self._gains = groups.to_first_ranks((self._w, self._base, self._gains))

    def tried(
        self, team: Comm, trials: Sequence[Trial], refined: bool, progress: Progress
    ) -> Iterator[Finding]:
        """The trials have one Reynolds number. They run on the ranks of the `team`."""
        case = self.case.updated(reynolds=trials[0].reynolds, envelope={})
        mesh = self._mesh_as_read if team.rank == 0 else None
        if refined:
            case = case.updated({"mesh.refine": case.mesh.refine + 1})
            mesh = make_mesh(case, team)
        flow = MeshedFlow(case, team, mesh, "")
        choice = flow.domain.solvers.choice
        choice.direct = case.solver.direct
        choice.memory_gb = case.limits.memory_gb
        carry = self._carry(flow, refined)
        steady = flow.steady_state(case, progress)
        flow.domain.newton_solver.close()
        with closing(linearize(flow.domain, flow.instruments(case), steady)) as linear:
            w = flow.domain.space.nodes.scatter(carry(self._w)).ravel()
            chain = self._chain_on(linear, case) if refined else self._chain
            point = operating_point(linear, w, chain.dt, self.period, self._sheds, progress)
            with closing(point):
                require_free_load(point, self._patience.load_ratio, self._sheds)
                law = self._law_on(linear, carry)
                chain = chain.at_step(point.flow.dt)
                bias = None if self._tare is None else point.flow.steady_y - self._tare
                yield from run_trials(point, law, chain, trials, bias, self._patience, progress)

    def _carry(self, flow: MeshedFlow, refined: bool) -> Carry:
        target = flow.mesh
        comm = flow.domain.comm
        if not refined:
            return lambda values: values if comm.rank == 0 else None
        sampling = None
        with together(comm):
            if self._mesh is not None and target is not None:
                sampling = sampling_matrix(self._mesh, target.points)[0]

        def carry(values: Array) -> Array | None:
            if sampling is None:
                return None
            return (sampling @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

        return carry

    def _chain_on(self, linear: Linearization, case: Case) -> SignalChain:
        """The time step keeps its CFL number, or gets the usual one. A given sample time stays."""
        chain = self._chain
        allowed = cfl_step(linear) * max(chain.dt / self._cfl_step, 1.0)
        dt = min(chain.dt, float(f"{allowed:.2g}"))
        if case.control.sample_time and not self._gains:
            return chain.at_step(chain.sample_time / math.ceil(chain.sample_time / dt - 1e-9))
        return replace(chain, dt=dt, steps_per_sample=1)

    def _law_on(self, linear: Linearization, carry: Carry) -> Law:
        """A gain still acts on the difference from the flow that it was designed about.

        A function's state is still that from the run's base flow.
        """
        domain = linear.domain

        def state_of(velocity: Array, lags: Array) -> Array:
            here = domain.space.nodes.scatter(carry(velocity)).ravel() - linear.steady.velocity
            return np.append(domain.P.T @ here, lags[own_share(domain.comm, len(lags))])

        if callable(function := self._law) and reads_state(function):
            at_rest = np.zeros(np.count_nonzero(linear.instruments.lags))
            base = linear.system.velocity.gather(state_of(self._base, at_rest))
            return lambda t, y, v: function(t, y, _read_only(v - base))
        if callable(self._law) or not self._gains:
            return self._law
        laws = []
        for fields, on_lags, about, lags in self._gains:
            K = CarriedGain(None, carry(fields), on_lags).on(linear)
            laws.append(StateLaw(np.asfortranarray(K.T), state_of(about, lags)))
        if isinstance(self._law, Schedule):
            return replace(self._law, laws=laws)
        return replace(
            self._law, gains=laws, state_powers=state_powers(linear, self._law.input_powers)
        )


def _read_only(state: Array) -> Array:
    state.flags.writeable = False
    return state
