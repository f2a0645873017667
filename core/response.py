"""A system's response to harmonic loads. Every sweep over frequencies goes through here."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import batched
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stillwake.core.rank_groups import RankGroups, groups_that_fit
from stillwake.core.runtime.error_agreement import raise_first
from stillwake.core.runtime.errors import ComputationError, SingularMatrixError
from stillwake.core.runtime.parallel import ComplexArray
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System, times_balance


class Solve(NamedTuple):
    """Asks for the response to these loads, or for that of the `adjoint` system."""

    loads: NDArray
    adjoint: bool = False


type Task[T] = Generator[Solve, NDArray, T]
"""The work at one frequency. It yields each solve that it needs, and is sent the response."""


class HarmonicResponse(AbstractContextManager):
    """The V of (iωM − A) V − G P = loads, GᵀV = 0. The adjoint, (iωM − A)ᴴ, shares its factors.

    If `count` frequencies are to come, and memory allows, groups of ranks solve for one each. All
    else is done by all ranks together, so loads and responses are always this rank's rows.
    """

    def __init__(self, system: System, count: int) -> None:
        self._system = system
        self._groups = RankGroups(system.balanced, groups_that_fit(system.balanced, count))
        self._solver = self._groups.system.solver(complex_shifts=True)

    def at(
        self, loads: NDArray, omegas: Iterable[float], progress: Progress = silent
    ) -> Iterator[ComplexArray]:
        """The response to the same loads at each frequency."""

        def task(_: float) -> Task[ComplexArray]:
            return (yield Solve(loads))

        return self.each(task, omegas, progress)

    def each[T](
        self, task: Callable[[float], Task[T]], omegas: Iterable[float], progress: Progress
    ) -> Iterator[T]:
        """The task's result at each frequency in turn. Its loads must all have one width."""
        omegas = list(omegas)
        for index, batch in enumerate(batched(omegas, self._groups.count)):
            progress(index * self._groups.count / len(omegas), f"frequency {batch[0]:.4g}")
            yield from self._side_by_side([task(omega) for omega in batch], batch)

    def __exit__(self, *_: object) -> None:
        self._solver.close()
        self._groups.close()

    def _side_by_side[T](self, tasks: list[Task[T]], omegas: tuple[float, ...]) -> list[T]:
        results: dict[int, T] = {}
        asked = {group: next(task) for group, task in enumerate(tasks)}
        while asked:
            for group, response in self._solve(asked, omegas).items():
                try:
                    asked[group] = tasks[group].send(response)
                except StopIteration as end:
                    results[group] = end.value
                    del asked[group]
        return [results[group] for group in range(len(tasks))]

    def _solve(self, asked: dict[int, Solve], omegas: tuple[float, ...]) -> dict[int, ComplexArray]:
        system, groups = self._system, self._groups
        blocks = [np.zeros_like(next(iter(asked.values())).loads)] * groups.count
        for group, (loads, adjoint) in asked.items():
            blocks[group] = loads if adjoint else times_balance(system, loads)
        X, error = groups.hand_out(blocks), None
        try:
            if groups.own in asked:
                X = self._solve_own(X, omegas[groups.own], asked[groups.own].adjoint)
        except ComputationError as own:
            error = own
        raise_first(system.comm, error)
        found = groups.collect(X)
        return {
            group: times_balance(system, found[group]) if adjoint else found[group]
            for group, (_, adjoint) in asked.items()
        }

    def _solve_own(self, loads: NDArray, omega: float, adjoint: bool) -> ComplexArray:
        try:
            self._solver.factor(1j * float(omega))
        except SingularMatrixError as error:
            raise SingularMatrixError(
                f"The response at ω = {omega:g} cannot be computed: the system has a pole there, "
                "to working precision. Use a frequency beside it."
            ) from error
        return self._solver.solve(loads, adjoint)
