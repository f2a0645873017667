"""The way of a robust design from the nominal point to the widest envelope that holds."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.simulation.robust.envelope import Envelope
from stillwake.simulation.robust.tuning import Tuning

CORE = sw.StateSpace(*np.ones((4, 1, 1)))


@given(st.floats(-0.5, 1.5), st.sampled_from([0.0, 1.0]))
def test_it_ends_within_a_quarter_of_the_widest_share_that_holds(widest, first):
    tuning, tried, share = Tuning([], CORE), [], first
    while share is not None and tuning.held != 1:
        tried.append(share)
        setattr(tuning, "held" if share <= widest else "failed", share)
        share = tuning.next_share
    assert len(tried) == len(set(tried)) <= 4
    if widest < 0:
        assert tuning.held is None and tried[-1] == 0
    else:
        assert min(widest, 1) - 0.25 <= tuning.held <= widest


def test_only_rounds_without_progress_in_a_row_make_it_stuck():
    tuning = Tuning([], CORE)
    best = []
    for score in (0.5, 0.6, 0.495, 0.7, 0.3, 0.4, 0.4, 0.299):
        tuning.note_failure(score, str(score))
        best.append(float(tuning.worst))
    assert best == [0.5, 0.5, 0.495, 0.495, 0.3, 0.3, 0.3, 0.299] and not tuning.is_stuck
    tuning.note_failure(0.4, "")
    assert tuning.worst == "0.299" and tuning.is_stuck


def test_the_trial_that_is_blamed_is_one_of_the_envelope_that_failed():
    tuning = Tuning([], CORE, held=0.0)
    tuning.note_failure(0.5, "a corner of the whole", is_overloaded=True)
    tuning.failed = 1.0
    tuning.take_on(0.5, [], CORE)
    tuning.note_failure(0.1, "a corner of the half")
    assert (tuning.worst, tuning.is_overloaded, tuning.score) == (
        "a corner of the whole",
        True,
        0.1,
    )


@given(st.floats(1, 1e4), st.sampled_from([0, 0.25, 0.5, 0.75, 1]))
def test_the_keys_of_a_narrowed_envelope_are_that_envelope_in_a_case(reynolds, share):
    whole = Envelope((0.9 * reynolds, 1.3 * reynolds), 0.3, (0.5, 1.1), 1.5)
    part = whole.narrowed(reynolds, share)
    assert (part == whole) == (share == 1) and len(part.corners(0.0)) == (8 if share else 1)
    assert np.ptp(part.reynolds) == pytest.approx(0.4 * share * reynolds)
    keys = tomllib.loads(re.sub(", (?=envelope)", "\n", part.keys()))
    case = sw.load_case("dfg", reynolds=reynolds, **keys)
    assert Envelope(**dict(case.envelope)) == part
