"""How groups of ranks and separate jobs share the points of a sweep."""

import itertools
import tempfile
from pathlib import Path

import pytest
from commands import DUCT
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.case import meshed_flow
from stillwake.sweeps.parts import Part
from stillwake.sweeps.queue import PointQueue
from stillwake.sweeps.worker import Worker


def hand_out(costs, groups):
    """Each group's points, if it asks for another whenever its clock is the earliest."""
    with tempfile.TemporaryDirectory() as claims:
        queues = [PointQueue(Path(claims), len(costs), group, groups) for group in range(groups)]
        taken = [[] for _ in queues]
        while True:
            free = min(range(groups), key=lambda group: sum(costs[i] for i in taken[group]))
            if (index := queues[free].take()) is None:
                return taken
            taken[free].append(index)


@given(st.lists(st.integers(1, 50), max_size=30), st.integers(1, 7))
def test_every_point_is_handed_out_once(costs, groups):
    assert sorted(itertools.chain(*hand_out(costs, groups))) == list(range(len(costs)))


def test_groups_keep_to_neighbours_and_take_over_from_a_slow_one():
    assert hand_out([1] * 9, 3) == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    assert hand_out([99] + [1] * 7, 2) == [[0], [4, 5, 6, 7, 2, 3, 1]]


@given(st.integers(1, 30), st.integers(1, 40))
def test_parts_share_out_every_point_once(count, parts):
    shares = [Part(number, parts).share(range(count)) for number in range(1, parts + 1)]
    assert list(itertools.chain(*shares)) == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.setattr("stillwake.sweeps.overview.report", lambda *_: None)
    monkeypatch.setattr("stillwake.store.folder._SECONDS_FOR_LOCK", 0.0)

    def run(part, until="steady"):
        return sw.sweep(DUCT, [10, 20, 30, 40], part=part, until=until, output=tmp_path)

    return run


def test_a_point_starts_from_its_neighbour_even_in_another_job(sweep, monkeypatch):
    starts, solve = {}, meshed_flow.solve_steady

    def noting_the_start(domain, reynolds, viscosity, start, *rest):
        starts[reynolds] = start and start.reynolds
        return solve(domain, reynolds, viscosity, start, *rest)

    monkeypatch.setattr(meshed_flow, "solve_steady", noting_the_start)
    assert [len(sweep((number, 2)).points) for number in (1, 2)] == [2, 4]
    assert starts == {10: None, 20: 10, 30: 20, 40: 30}


@pytest.mark.slow
def test_a_part_at_work_admits_only_the_other_parts_of_its_sweep(sweep, monkeypatch):
    work = Worker.run

    def with_visitors(*arguments):
        monkeypatch.setattr(Worker, "run", work)
        for part, words in ((None, "Another run"), ("1/2", "Another run"), ("3/3", "different")):
            with pytest.raises(sw.InputError, match=words):
                sweep(part)
        assert len(sweep("2/2").points) == 2
        return work(*arguments)

    monkeypatch.setattr(Worker, "run", with_visitors)
    assert len(sweep("1/2").points) == 4


def test_rows_of_other_settings_are_not_merged(sweep, tmp_path):
    sweep("1/2", until="mesh")
    assert len(sweep("2/2").points) == 2 and not (tmp_path / "sweep.csv").exists()
