"""Whatever a public call returns fits a few lines, and one rank alone may ask for them."""

import pytest
from commands import SUPPORT, python

import stillwake as sw


def test_a_repr_has_the_sizes(channel):
    assert repr(channel.system) == (
        "<System velocities=1970, pressures=311, inputs=2, outputs=7, loop='open'>"
    )
    law = sw.Controller(A=[[-2]], B=[[1, 0, 0]], C=[[-1], [1]], D=0)
    assert repr(law) == "<Controller order=1, inputs=3, outputs=2>"
    assert "name='channel', reynolds=400, mesh='channel', level=0" in repr(channel)


def test_a_study_is_shown_without_touching_its_folder(tmp_path):
    assert str(tmp_path) in repr(sw.Study("dfg", tmp_path / "run"))
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_all_are_short_and_none_waits_for_another_rank(tmp_path, many):
    assert "all short" in python(SUPPORT / "reprs_on_ranks.py", tmp_path, ranks=many)
