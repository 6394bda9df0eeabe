"""Names that a package imports on first use, so that importing it waits for no heavy library."""

from collections.abc import Callable, Collection
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: dict[str, Collection[str]]) -> Callable[[str], Any]:
    """The package's `__getattr__`. `homes` has the names of each module, by its path below the package."""

    def attribute(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute
