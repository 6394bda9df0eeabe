"""From the name of a method to a method that is fitted to one scan, for arrays and files alike."""

import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from n2i.errors import InputError
from n2i.passes.engine import Engine, Method
from n2i.physics.geometry import VolumeGeometry
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes


class Task(NamedTuple):
    """What a method is fitted to, and where.

    Attributes:
        sinograms: Indexed like an array [detector row, view, column].
        geometry: Theirs, as the method takes it.
        slices: Those that are asked for.
        out: The result's folder. It holds what an interrupted run had fitted.
    """

    sinograms: Any
    geometry: VolumeGeometry
    slices: Sequence[int]
    engine: Engine
    processes: Processes
    out: Destination


class Fitted(NamedTuple):
    """A method with nothing left to choose, and what was fitted, for settings.yaml."""

    method: Method
    settings: dict[str, Any]


class Fitter:
    """Decides what it can from the geometry at once, and the rest from the data in `fit`.

    Attributes:
        request: What it has decided, for settings.yaml. A run resumes only if that is the same.
        sentence: The same, for the user.
        default_slices: Those that it can reconstruct.
    """

    def __init__(self, options: Options, geometry: VolumeGeometry) -> None:
        self.options, self.geometry, self.default_slices = options, geometry, geometry.slices
        self.request: dict[str, Any] = {}
        self.sentence: str | None = None

    def taken(self, geometry: VolumeGeometry) -> VolumeGeometry:
        """A geometry of this scan, as the method takes it."""
        return geometry

    def warnings(self, slices: Sequence[int]) -> list[str]:
        return []

    def fit(self, task: Task) -> Fitted:
        """All processes call it."""
        return Fitted(find_method(self.options.method), {})


def choose(options: Options, geometry: VolumeGeometry) -> Fitter:
    """A method is a plain function, or else a subclass of Fitter if it has something to fit."""
    found = find_method(options.method)
    return (found if isinstance(found, type) and issubclass(found, Fitter) else Fitter)(options, geometry)


def find_method(method: Any) -> Any:
    """`METHOD` of a module in `n2i.volumes.methods`, or the user's own."""
    if callable(method):
        return method
    module, dot, name = method.rpartition(".")
    if not dot:
        return import_module(f"n2i.volumes.methods.{name}").METHOD
    before = list(sys.path)
    sys.path.append(str(Path.cwd()))
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"--method {method}: {error}. Name a function of a file in this folder, or of a package."
        ) from None
    finally:
        sys.path[:] = before
    if not callable(found):
        raise InputError(f"--method {method} is no function. Name one that takes (scan, engine).")
    return found
