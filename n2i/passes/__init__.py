"""The engine. A method is a function `(scan, engine) -> lazy volume`, which it runs in bounded memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from n2i.passes.arrays import Apply, LazyArray
    from n2i.passes.engine import Engine
    from n2i.passes.transform import LazyScan

__all__ = ["Apply", "Engine", "LazyArray", "LazyScan"]
_HOMES = {"Apply": "arrays", "Engine": "engine", "LazyArray": "arrays", "LazyScan": "transform"}


def __getattr__(name: str) -> Any:
    """Imported on first use, so that `Progress` needs no torch."""
    if name not in __all__:
        raise AttributeError(f"module 'n2i.passes' has no attribute {name!r}")
    return getattr(import_module(f"n2i.passes.{_HOMES[name]}"), name)
