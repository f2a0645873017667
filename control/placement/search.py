"""The search for good sites: one device at a time is exchanged, sensors and actuators in turn."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from stillwake.control.placement.scores import UNSTABLE, Layout, Score, SiteModel, Sites
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.core.runtime.progress import Progress, part_of

_NEIGHBOURS, _SCOUTS = 10, 24
_MOST_SWEEPS, _MOST_ROUNDS = 3, 3
# Smaller gains are within the model's error, and would let rounding choose between mirror images.
_GAIN = 1e-3
SLACK = 1.01
"""The small model's margins are off by less than this factor."""

type Merit = Callable[[Score], float]
"""Lower is better."""
type Model = Callable[[], SiteModel]
"""It is made when it is first asked for."""


@dataclass(frozen=True, eq=False)
class Family:
    """The `options` of each device among the sites, which lie at `places`. Some pairs `clash`."""

    options: list[Indices]
    places: Array
    clash: np.ndarray

    def free(self, chosen: tuple[int, ...], device: int) -> Indices:
        others = [site for index, site in enumerate(chosen) if index != device]
        options = self.options[device]
        return options[~self.clash[np.ix_(options, others)].any(axis=1)]


def least_cost(score: Score) -> float:
    return math.log(score.cost)


def most_margin(score: Score) -> float:
    """Of two equal margins, the cheaper."""
    return -math.log(score.margin or 1e-300) + 0.02 * math.log(score.cost)


def cost_over_margin(score: Score) -> float:
    return math.log(score.cost / (score.margin or 1e-300))


def keeping(margin: float, penalty: float) -> Merit:
    """The least cost at this margin."""
    return lambda s: math.log(s.cost) + penalty * max(math.log(margin / (s.margin or 1e-300)), 0)


class Search:
    """`scores` has all layouts that were tried. The ranks share them out.

    Scores that are `known` are not computed, and new ones join them. So a search that is given
    those of a stopped one retraces its way at no cost.
    """

    def __init__(
        self,
        sites: Sites,
        families: dict[str, Family],
        start: Layout,
        progress: Progress,
        known: dict[Layout, Score] | None = None,
    ) -> None:
        self._sites, self._families, self._progress = sites, families, progress
        self._known = {} if known is None else known
        self._models: dict[tuple[str, tuple[int, ...]], Model] = {}
        self._done, self._turn = 0.0, 0
        self.scores: dict[Layout, Score] = {}
        self._try(self._model(start, "sensors"), [start])

    def picks(self, given: Score | None) -> dict[str, Layout]:
        """The best layout for each aim. `given` is the full system's score of the given places."""
        self.improve(least_cost, 0.2)
        self.improve(most_margin, 0.45)
        ends = [self.scores[self.best(merit)].margin for merit in (least_cost, most_margin)]
        wanted = given.margin if given else math.sqrt(ends[0] * ends[1]) or 1.0
        self.improve(keeping(SLACK * wanted, 3.0), 0.7)
        balanced = self.best(keeping(SLACK * wanted, 1e3))
        first = next(iter(self.scores))
        # The slack must not drive out the given places themselves.
        if given and math.isclose(self.scores[first].cost, given.cost, rel_tol=SLACK - 1):
            balanced = self.best(least_cost, [first, balanced])
        return {
            "cost": self.best(least_cost),
            "margin": self.best(most_margin),
            "balanced": balanced,
        }

    def best(self, merit: Merit, among: Iterable[Layout] | None = None) -> Layout:
        """Of equally good layouts, the first."""
        layouts = iter(self.scores if among is None else among)
        best = next(layouts)
        for layout in layouts:
            if merit(self.scores[layout]) < merit(self.scores[best]) - _GAIN:
                best = layout
        return best

    def improve(self, merit: Merit, done: float) -> None:
        """Go on from the best layout so far. `done` is the share of the work before this."""
        layout, self._done = self.move_sensors(merit), done
        for _ in range(_MOST_ROUNDS):
            before = layout
            layout = self._exchange(layout, "actuators", merit)
            if layout == before:
                break
            layout = self._exchange(layout, "sensors", merit)
            if merit(self.scores[layout]) > merit(self.scores[before]) - 20 * _GAIN:
                break

    def move_sensors(self, merit: Merit) -> Layout:
        """Go on from the best layout so far, and keep its actuators."""
        return self._exchange(self.best(merit), "sensors", merit)

    def _exchange(self, layout: Layout, moving: str, merit: Merit) -> Layout:
        family = self._families[moving]
        if all(len(options) == 1 for options in family.options):
            return layout
        model = self._model(layout, moving)
        for _ in range(_MOST_SWEEPS):
            before = layout
            for device in range(len(family.options)):
                layout = self._move(model, layout, moving, device, merit)
            if merit(self.scores[layout]) > merit(self.scores[before]) - 5 * _GAIN:
                break
        return layout

    def _move(self, model: Model, layout: Layout, moving: str, device: int, merit: Merit) -> Layout:
        """Scouts try sites all over, other ones each time. From the best it goes downhill."""
        family, chosen = self._families[moving], getattr(layout, moving)
        free, self._turn = family.free(chosen, device), self._turn + 1
        scouts = np.random.default_rng(self._turn).permutation(free)[:_SCOUTS].tolist()
        while True:
            here = family.places[getattr(layout, moving)[device]]
            distances = np.linalg.norm(family.places[free] - here, axis=1)
            order = np.argsort(distances.astype(np.float32), kind="stable")
            trials = [
                layout._replace(**{moving: (*chosen[:device], site, *chosen[device + 1 :])})
                for site in (*free[order[: _NEIGHBOURS + 1]].tolist(), *scouts)
            ]
            self._try(model, trials)
            if (best := self.best(merit, [layout, *trials])) == layout:
                return layout
            layout, scouts = best, []

    def _try(self, model: Model, layouts: list[Layout]) -> None:
        comm = self._sites.system.comm
        new = [layout for layout in dict.fromkeys(layouts) if layout not in self._known]
        if new:
            parts = comm.allgather(list(map(model().score, new[comm.rank :: comm.size])))
            for index, layout in enumerate(new):
                score = parts[index % comm.size][index // comm.size]
                self._known[layout] = score if 0 < score.cost < math.inf else UNSTABLE
        self.scores |= {layout: self._known[layout] for layout in layouts}
        self._progress(self._done, f"{len(self.scores)} layouts tried")

    def _model(self, layout: Layout, moving: str) -> Model:
        key = moving, layout.actuators if moving == "sensors" else layout.sensors
        return self._models.setdefault(key, cache(partial(self._new_model, layout, moving)))

    def _new_model(self, layout: Layout, moving: str) -> SiteModel:
        progress = part_of(self._progress, self._done, f"a model for the {moving}")
        try:
            return SiteModel(self._sites, layout, moving, progress)
        except ComputationError as error:
            raise ComputationError(
                f"No model for the {moving}' sites could be made. The devices may hardly see "
                f"or reach an unstable mode: allow them more room. {error}"
            ) from None
