import itertools

import pytest

from n2i.passes.progress import Pace, Progress
from n2i.ticks import listening, ticking
from n2i.volumes.open_ended import choosing


class Recorded(Progress):
    def __init__(self):
        self.told = []

    def advance(self, task, share):
        self.told.append((task, share))

    def shares(self, task):
        return [share for name, share in self.told if name == task]


@pytest.fixture(autouse=True)
def two_seconds_a_step(monkeypatch):
    clock = itertools.count(0, 2).__next__
    monkeypatch.setattr("n2i.passes.progress.monotonic", clock)
    monkeypatch.setattr("n2i.volumes.open_ended.monotonic", clock)


def rises(shares):
    return all(earlier < later for earlier, later in itertools.pairwise(shares))


def test_a_loop_within_a_loop_divides_its_part():
    heard = []
    with listening(heard.append):
        for _ in ticking("ab"):
            list(ticking("abcd"))
    assert heard == [step / 8 for step in range(1, 8)]


def test_the_share_moves_within_an_iteration_and_never_passes_its_end():
    pace = Pace(progress := Recorded())
    pace.tick(0.5)
    assert progress.told == [("Preparing", 0.5)]
    pace.reached(0)
    pace.tick(1)
    pace.reached(0.25)
    for _ in range(30):  # far slower than the last iteration
        pace.tick(0.5)
    pace.reached(0.5)
    assert rises(shares := progress.shares("Iterating")) and len(shares) == 33


def test_work_of_unknown_length_keeps_moving_and_ends_at_one():
    with choosing(progress := Recorded()):
        for _ in range(20):
            list(ticking("abc"))
    shares = progress.shares("Choosing")
    assert rises(shares) and len(shares) > 40 and (shares[0], shares[-1]) == (0, 1)
