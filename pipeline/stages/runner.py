"""What a stage is, and the runner that takes a flow or bare matrices through a list of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Protocol, Self

from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import InputError, StillwakeError
from stillwake.core.runtime.interrupts import deferred_signals
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.solvers.choice import SolverChoice
from stillwake.stages.solver_notes import SolverNotes
from stillwake.store.folder import Record, RunFolder
from stillwake.store.results import Result


class Monitor(Protocol):
    """Where a run's notes and progress go."""

    def say(self, text: str) -> None: ...

    def stage(self, name: str) -> AbstractContextManager[Progress]: ...


class Stage[R: "Run", Product](ABC):
    """One step of a run. It holds no state, so one instance serves all runs."""

    name: ClassVar[str]
    files: ClassVar[tuple[str, ...]] = ()
    """What it writes into the run folder. They are deleted with its record."""
    side_records: ClassVar[tuple[str, ...]] = ()
    """Further records that belong to it, such as a checkpoint."""
    on_demand: ClassVar[bool] = False
    """Whether it runs only when a later stage needs it, or `until` names it."""
    announced: ClassVar[bool] = True
    solves_response: ClassVar[bool] = False
    """Whether it factors a complex pencil, which takes more memory than any other step."""

    def applies(self, run: R) -> bool:
        return True

    def needs(self, run: R) -> Sequence["Stage[R, Any]"]:
        """The stages that are finished before this one starts."""
        return ()

    def may_need(self, run: R) -> Sequence["Stage[R, Any]"]:
        """The same, as far as it is known before anything is computed."""
        return self.needs(run)

    def prepare(self, run: R) -> None:  # noqa: B027
        """Raise what is wrong with the input. It is called before the folder is changed."""

    def require_possible(self, run: R) -> None:  # noqa: B027
        """Raise if the stage was asked for, and the input lacks what it takes."""

    @abstractmethod
    def fingerprint(self, run: R) -> str:
        """Of all that the result depends on. A record is reused while this stays the same."""

    def kept_records(self, run: R) -> dict[str, str]:
        """Its records that may stay in the folder, each with how its fingerprint must start."""
        return {self.name: run.fingerprint(self)}

    def tidy(self, run: R) -> None:  # noqa: B027
        """Delete what belonged to records that are gone, beyond their `files`."""

    def is_current(self, run: R, record: Record) -> bool:
        """Whether a record with the right fingerprint is the last word, or is done again."""
        return True

    @abstractmethod
    def compute(self, run: R, progress: Progress) -> Record:
        """Do the work, and write `files`."""

    def load(self, run: R) -> Product:
        """What later stages and users get from it, usually out of `run.record(self)`."""
        raise NotImplementedError(f"The {self.name} stage leaves only files and figures.")


class Run(ABC):
    """A list of stages in a folder. Each is computed when first needed, unless the folder has it.

    Every method is collective.
    """

    def __init__(
        self, stages: Sequence[Stage], folder: RunFolder, monitor: Monitor, overwrite: bool
    ) -> None:
        self.stages, self.folder, self.monitor, self.comm = stages, folder, monitor, folder.comm
        self.result: Result | None = None
        self._overwrite, self._prepared = overwrite, False
        self.met: dict[str, bool] = {}
        """The stages that were asked for so far, each with whether it is announced."""
        self._shared: dict[Callable, Any] = {}
        self._unsaved: dict[Stage, Any] = {}
        self._solver_notes = SolverNotes(self.comm, monitor.say)

    @property
    @abstractmethod
    def subject(self) -> str:
        """What the folder's results are about. Another subject may not take them over."""

    @property
    @abstractmethod
    def solver_choice(self) -> SolverChoice:
        """That of the run's saddle-point matrices."""

    @abstractmethod
    def heading(self) -> dict[str, Any]:
        """The entries of summary.json that belong to no stage."""

    def require_room(self, chosen: Sequence[Stage]) -> None:  # noqa: B027
        """Raise if one of these stages would run out of memory."""

    def write_input(self) -> None:  # noqa: B027
        """Note in the folder what was asked for."""

    def through(
        self, last: str, then: Callable[[], None] = lambda: None, skip: Collection[str] = ()
    ) -> Result:
        """Do the stages up to the one named, or else all, and `then` while the folder is locked."""
        chosen = self.stages_until(last, skip)
        with self.open(chosen):
            for stage in chosen:
                self.record(stage)
                self.summarise()
            result = self.summarise()
            then()
        return result

    def stages_until(self, last: str, skip: Collection[str] = ()) -> list[Stage]:
        chosen = []
        for stage in self.stages:
            wanted = stage.name == last or not stage.on_demand
            if wanted and stage.name not in skip and stage.applies(self):
                chosen.append(stage)
                if needed := [other.name for other in stage.may_need(self) if other.name in skip]:
                    raise InputError(
                        f"The {needed[0]} stage cannot be skipped, since {stage.name} needs it. "
                        f"Skip {stage.name} too, or stop before it with --until."
                    )
            if stage.name == last:
                stage.require_possible(self)
                break
        return chosen

    def record(self, stage: Stage) -> Record:
        """The stage's record, after it and all that it needs have been done."""
        key, announced = self.fingerprint(stage), stage.announced
        record = self.folder.load(stage.name, key)
        if record is not None and announced and stage.name not in self.met:
            self.monitor.say(f"{stage.name:<11} kept from an earlier run")
        self.met[stage.name] = announced
        while record is None or not stage.is_current(self, record):
            stage.require_possible(self)
            for earlier in stage.needs(self):
                self.record(earlier)
            self.folder.discard(stage.name)
            with self.monitor.stage(stage.name) if announced else nullcontext(silent) as progress:
                computed = stage.compute(self, progress)
                unknowns = self.heading()["sizes"]["velocity"]
                solver = self._solver_notes.after_stage(self.solver_choice, unknowns)
                computed = replace(computed, figures=computed.figures | solver)
                record = self.folder.save(stage.name, key, computed)
            self._unsaved[stage] = computed.unsaved
        return record

    def take_unsaved(self, stage: Stage) -> Any:
        """The `unsaved` part of a record that this process computed, once; else None."""
        return self._unsaved.pop(stage, None)

    def fingerprint(self, stage: Stage) -> str:
        return self.shared(stage.fingerprint)

    def product[Product](self, stage: Stage[Any, Product]) -> Product:
        return self.shared(stage.load)

    def shared[T](self, make: Callable[[Any], T]) -> T:
        """`make(run)`, evaluated once."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def prepare(self) -> None:
        """Everything that can be wrong with the input shows here, before the folder is changed."""
        if not self._prepared:
            for stage in self.stages:
                stage.prepare(self)
        self._prepared = True

    @contextmanager
    def open(self, chosen: Sequence[Stage] = ()) -> Iterator[Self]:
        """The folder is locked only inside, so that a notebook can keep several studies on it."""
        with (
            deferred_signals(),
            all_or_none(self.comm),
            self.folder.claim(self.subject, self._overwrite),
        ):
            self.prepare()
            self.require_room(chosen)
            kept: dict[str, str] = {}
            for stage in self.stages:
                kept |= stage.kept_records(self)
            self.folder.begin(self.subject, kept)
            for stage in self.stages:
                stage.tidy(self)
            self.write_input()
            self.summarise()
            try:
                yield self
            except StillwakeError:
                self.summarise()
                raise
            self.summarise()

    def summarise(self) -> Result:
        self.result = self.folder.summarise(**self.heading())
        return self.result

    def close(self) -> None:
        """Free the products' matrices."""
        for product in self._shared.values():
            if hasattr(product, "close"):
                product.close()
        self._shared.clear()
        self._unsaved.clear()
