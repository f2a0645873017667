from commands import ROOT, python


def test_large_blocks_travel_whole_in_messages_of_limited_size(many):
    largest = python(ROOT / "tests" / "support" / "messages_on_ranks.py", ranks=many + 1)
    assert 0.5 < float(largest) < 2
