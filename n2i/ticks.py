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


_listener: ContextVar[Tick] = ContextVar("tick", default=no_tick)


def ticking(items: Iterable[T]) -> Iterator[T]:
    """The items, which are equal parts of the work. Between them, whoever is `listening` is told."""
    items = list(items)
    for done, item in enumerate(items):
        if done:
            _listener.get()(done / len(items))
        yield item


@contextmanager
def listening(tick: Tick) -> Iterator[None]:
    """The share never falls, though the block may run several such loops."""
    highest = 0.0

    def rising(share: float) -> None:
        nonlocal highest
        tick(highest := max(highest, share))

    token = _listener.set(rising)
    try:
        yield
    finally:
        _listener.reset(token)
