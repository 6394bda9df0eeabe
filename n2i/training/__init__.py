"""LightningModules, callbacks and checkpoints."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from n2i.training.learned import Learned

__all__ = ["Learned"]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that `n2i.load` needs no Lightning."""
    if name not in __all__:
        raise AttributeError(f"module 'n2i.training' has no attribute {name!r}")
    return getattr(import_module("n2i.training.learned"), name)
