"""Letting a long computation tell how far it is, without a callback through every function above it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Tick: TypeAlias = Callable[[float], object]
"""Is told the share of some work that is done."""


def no_tick(share: float) -> None:
    pass


class _Listener:
    """The innermost loop has a `size` of the whole work, from `start` on."""

    def __init__(self, tick: Tick) -> None:
        self.tick, self.highest, self.start, self.size = tick, 0.0, 0.0, 1.0

    def __call__(self, share: float) -> None:
        self.highest = max(self.highest, self.start + share * self.size)
        self.tick(self.highest)


_listener: ContextVar[_Listener | None] = ContextVar("tick", default=None)


def listener() -> Tick:
    """For work that is no loop over equal parts."""
    return _listener.get() or no_tick


def ticking(items: Iterable[T]) -> Iterator[T]:
    """The items, which are equal parts of the work. Between them, whoever is `listening` is told.

    A loop within such a loop divides the outer one's part.
    """
    items, own = list(items), _listener.get() or _Listener(no_tick)
    start, size = own.start, own.size
    try:
        for done, item in enumerate(items):
            own.start, own.size = start + size * done / len(items), size / len(items)
            if done:
                own(0)
            yield item
    finally:
        own.start, own.size = start, size


@contextmanager
def listening(tick: Tick) -> Iterator[None]:
    """The share never falls, though the block may run several such loops."""
    token = _listener.set(_Listener(tick))
    try:
        yield
    finally:
        _listener.reset(token)
