"""LightningModules, callbacks and checkpoints."""

from typing import TYPE_CHECKING

from n2i.lazy import lazy_names

if TYPE_CHECKING:
    from n2i.training.learned import Learned

__all__ = ["Learned"]
__getattr__ = lazy_names(__name__, {"learned": __all__})  # so that `n2i.load` needs no Lightning
