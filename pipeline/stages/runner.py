"""What a stage is, and the runner that takes a flow or bare matrices through a list of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from stillwake.core.runtime.error_agreement import all_or_none
from stillwake.core.runtime.errors import InputError, StillwakeError
from stillwake.core.runtime.interrupts import deferred_signals
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.solvers.choice import SolverChoice
from stillwake.stages.solver_notes import SolverNotes
from stillwake.store.corrections import Correction
from stillwake.store.folder import KeyStart, Record, RunFolder
from stillwake.store.results import Result
from stillwake.store.siblings import Siblings, copy_stage


class Monitor(Protocol):
    """Where a run's notes and progress go."""

    def say(self, text: str) -> None: ...

    def stage(self, name: str) -> AbstractContextManager[Progress]: ...


class When(NamedTuple):
    """A stage that another needs only if `condition()` holds, once the needs before it are met."""

    stage: "Stage"
    condition: Callable[[], bool]


type Need = Stage | When


class Stage[R: "Run", Product](ABC):
    """One step of a run. It holds no state, so one instance serves all runs."""

    name: str
    files: tuple[str, ...] = ()
    """What it writes into the run folder. They are deleted with its record."""
    side_records: tuple[str, ...] = ()
    """Further records that belong to it, such as a checkpoint."""
    on_demand: ClassVar[bool] = False
    """Whether it runs only when a later stage needs it, or `until` names it."""
    stands_alone: ClassVar[bool] = False
    """Whether `until` that names it does only what it needs, and not all the stages before it."""
    announced: ClassVar[bool] = True
    solves_response: bool = False
    """Whether it factors a complex pencil, which takes more memory than any other step."""

    def applies(self, run: R) -> bool:
        return True

    def needs(self, run: R) -> Sequence[Need]:
        """The stages that are finished before this one starts. Listing them computes nothing."""
        return ()

    def prepare(self, run: R) -> None:  # noqa: B027
        """Raise what is wrong with the input. It is called before the folder is changed."""

    def corrections(self, run: R) -> Sequence[Correction]:
        """What earlier releases got wrong for this input. All stages are prepared by then."""
        return ()

    def require_possible(self, run: R) -> None:  # noqa: B027
        """Raise if the stage was asked for, and the input lacks what it takes."""

    @abstractmethod
    def fingerprint(self, run: R) -> str:
        """Of all that the result depends on. A record is reused while this stays the same."""

    def kept_records(self, run: R) -> Mapping[str, KeyStart]:
        """Its records that may stay in the folder, each with how its fingerprint must start."""
        return dict.fromkeys([self.name, *self.side_records], run.fingerprint(self))

    def tidy(self, run: R) -> None:  # noqa: B027
        """Once the stale records are gone: delete what was made from them, and has no record."""

    def is_current(self, run: R, record: Record) -> bool:
        """Whether a record with the right fingerprint is the last word. It runs no later stage."""
        return True

    def can_be_copied(self, run: R) -> bool:
        """Whether the record and `files` of another folder with this fingerprint will do."""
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
        self.siblings: Siblings | None = None
        """The other runs of a sweep. What one of them has computed is copied."""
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

    def set_up_folder(self) -> None:  # noqa: B027
        """Once the stale records are gone: note what was asked for, and delete what they left."""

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
        alone = [stage for stage in self.stages if stage.stands_alone and stage.name == last]
        for stage in alone or self.stages:
            wanted = stage.name == last or not stage.on_demand
            if wanted and stage.name not in skip and stage.applies(self):
                chosen.append(stage)
                self._require_needs(stage, skip, stage.name)
            if stage.name == last:
                stage.require_possible(self)
                break
        return chosen

    def _require_needs(self, stage: Stage, skip: Collection[str], wanted: str) -> None:
        for need in stage.needs(self):
            earlier = need.stage if isinstance(need, When) else need
            if earlier.name in skip:
                raise InputError(
                    f"The {earlier.name} stage cannot be skipped, since {wanted} needs it. "
                    f"Skip {wanted} too, or stop before it with --until."
                )
            self._require_needs(earlier, skip, wanted)

    def stored(self, stage: Stage) -> Record | None:
        """The stage's record, if the folder has one that is current."""
        record = self.folder.load(stage.name, self.fingerprint(stage))
        return record if record is not None and stage.is_current(self, record) else None

    def record(self, stage: Stage) -> Record:
        """The stage's record, after it and all that it needs have been done."""
        record = self.stored(stage)
        if record is not None and stage.announced and stage.name not in self.met:
            self.monitor.say(f"{stage.name:<11} kept from an earlier run")
        self.met[stage.name] = stage.announced
        if record is not None:
            return record
        stage.require_possible(self)
        self.require_room([stage])
        self.folder.discard(stage.name)
        for need in stage.needs(self):
            if not isinstance(need, When):
                self.record(need)
            elif need.condition():
                self.record(need.stage)
        if self.siblings is None or not stage.can_be_copied(self):
            return self._computed(stage)
        key = self.fingerprint(stage)
        with self.siblings.turn(stage.name, key):
            record = self._copied(stage, self.siblings) or self._computed(stage)
            self.siblings.offer(self.folder, stage.name, key)
        return record

    def _copied(self, stage: Stage, siblings: Siblings) -> Record | None:
        key, kept = self.fingerprint(stage), stage.kept_records(self)
        sides = {name: kept[name] for name in stage.side_records if name in kept}
        for source in siblings.holders(stage.name, key):
            is_whole = copy_stage(source, self.folder, stage.name, key, stage.files, sides)
            if is_whole and (record := self.stored(stage)):
                self.monitor.say(f"{stage.name:<11} copied from {source.name}")
                return record
            self.folder.discard(stage.name)
        return None

    def _computed(self, stage: Stage) -> Record:
        shown = self.monitor.stage(stage.name) if stage.announced else nullcontext(silent)
        with shown as progress, self.solver_choice.threading(self.comm):
            computed = stage.compute(self, progress)
            unknowns = self.heading()["sizes"]["velocity"]
            solver = self._solver_notes.after_stage(self.solver_choice, unknowns)
            computed = replace(computed, figures=computed.figures | solver)
            record = self.folder.save(stage.name, self.fingerprint(stage), computed)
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
            self.folder.corrections = self.corrections()
        self._prepared = True

    def corrections(self) -> list[Correction]:
        return [correction for stage in self.stages for correction in stage.corrections(self)]

    def note(self, *texts: str) -> None:
        for text in filter(None, texts):
            self.monitor.say(f"note: {text}")

    @contextmanager
    def open(self, chosen: Sequence[Stage] = (), as_it_is: bool = False) -> Iterator[Self]:
        """The folder is locked only inside, so that a notebook can keep several studies on it.

        Opened `as_it_is`, it keeps the records of other settings too, and its summary.
        """
        with (
            deferred_signals(),
            all_or_none(self.comm),
            self.folder.claim(self.subject, self._overwrite),
        ):
            self.prepare()
            self.require_room(chosen)
            if as_it_is:
                self.folder.begin(self.subject, None)
                yield self
                return
            kept: dict[str, KeyStart] = {}
            for stage in self.stages:
                kept |= stage.kept_records(self)
            self.folder.begin(self.subject, kept)
            self.set_up_folder()
            for stage in self.stages:
                stage.tidy(self)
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
