"""The engine. A method is a function `(scan, engine) -> lazy volume`, which it runs in bounded memory."""

from typing import TYPE_CHECKING

from n2i.lazy import lazy_names

if TYPE_CHECKING:
    from n2i.passes.arrays import Apply, LazyArray
    from n2i.passes.engine import Engine
    from n2i.passes.transform import LazyScan

__all__ = ["Apply", "Engine", "LazyArray", "LazyScan"]
__getattr__ = lazy_names(
    __name__, {"arrays": ["Apply", "LazyArray"], "engine": ["Engine"], "transform": ["LazyScan"]}
)
