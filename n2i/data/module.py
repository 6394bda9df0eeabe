"""The DataModule of simulated scans of known slices."""

import os
from dataclasses import asdict
from functools import cached_property, wraps
from inspect import signature
from typing import Any, Literal

import numpy as np

from n2i.data.measured import evenly_spaced, scans_at
from n2i.data.measured_module import MeasuredSinograms, Measurement
from n2i.data.references import Choice
from n2i.data.sharded import ShardedData, StartMethod
from n2i.data.shards import Shard, sharded
from n2i.data.simulation import Simulated, Simulation
from n2i.data.sources import SliceSource, open_source
from n2i.errors import InputError
from n2i.files import user_path

VALIDATION_SLICES = 50  # at most, of simulated data


class Sinograms(ShardedData):
    """Simulated noisy scans of known slices, from HDF5 shards that are made once.

    Args:
        source: A walnut folder, a folder of images, a volume or `phantoms`, whose scans are simulated. A
            measured scan, a folder, a pattern or a list of them gives a `MeasuredSinograms` instead.
        split: Sets of views seen : sets held out.
        scattered: Hold out views at random, as many as the split says, instead of interleaved sets.
        batch_size: Slices per step on each process.
        num_workers: Loader processes.
        start_method: Of the loader processes. None is the platform's default.
        cache: The folder of the shards.
        test_on: The part that `test` scores. Choose recipes on "validation".
        image_size: Of simulated data. None is 248 for walnuts and phantoms, and else the source's own.
        phantoms: How many phantoms train. An eighth as many validate, and as many test.
        views: Evenly spaced. None is 512, or all of a measured scan.
        detectors: Columns. None is twice the image size, and in a parallel beam 1.5 times.
        detector_width: From end to end, where the image spans [-1, 1]². None is 2π, and in a parallel beam 3.
        source_distance: From the source to the axis.
        detector_distance: From the axis to the detector.
        noise: The σ of Gaussian noise, as a fraction of the clean sinogram's maximum.
        photons: If given, the noise is Poisson instead, with this many photons per ray.
        seed: With a slice's name, it fixes that slice's noise.
        beam: A fan's views span a full turn. A parallel beam's span half a turn, and it has no distances.
        window: The values in a folder's files that become 0 and 1; the rest is clipped. None finds a map.
        files: A pattern for the files to read, such as "images/*", relative to the folder.
        dataset: Of HDF5 files that hold several.
        check: Refuse files that seem to be masks, sinograms or a mixture of formats.
        arc: The degrees that the views span. None is the beam's turn or half turn, or all of a scan.
        blur: The σ, in detector pixels, of a scintillator. It blurs the noise too.
        reference: What measured scans are scored against: the best there is, their "fbp" or "held_out" views.
    """

    has_truth = True

    def __init__(
        self,
        source: str | list[str] = "data/walnuts",
        split: str | int = "3:1",
        scattered: bool = False,
        batch_size: int = 1,
        num_workers: int = 0,
        start_method: StartMethod | None = None,
        cache: str = "data/shards",
        test_on: Literal["test", "validation"] = "test",
        image_size: int | None = None,
        phantoms: int = 64,
        views: int | None = None,
        detectors: int | None = None,
        detector_width: float | None = None,
        source_distance: float = Simulation.source_distance,
        detector_distance: float = Simulation.detector_distance,
        noise: float = Simulation.noise,
        photons: float | None = None,
        seed: int = Simulation.seed,
        beam: Literal["fan", "parallel"] = Simulation.beam,
        window: tuple[float, float] | None = None,
        files: str | None = None,
        dataset: str | None = None,
        check: bool = True,
        arc: float | None = None,
        blur: float = Simulation.blur,
        reference: Choice = "auto",
    ) -> None:
        super().__init__(split, scattered, batch_size, num_workers, start_method)
        if not isinstance(source, str | os.PathLike):
            raise InputError("data.source is an empty list. Name a folder, a scan or `phantoms`.")
        self.source, self.cache, self.test_on = os.fspath(source), user_path(cache), test_on
        views = Simulation.views if views is None else views
        scanner = views, detectors, detector_width, source_distance, detector_distance
        self.simulation = Simulation(*scanner, noise, photons, seed, beam, arc, blur)
        self._reading: dict[str, Any] = {"image_size": image_size, "phantoms": phantoms}
        self._reading |= {"window": window, "files": files, "dataset": dataset, "check": check}

    @wraps(__init__)  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        given = signature(Sinograms.__init__).bind(None, *args, **kwargs) if cls is Sinograms else None
        names_images = given and (given.arguments.get("dataset") or given.arguments.get("files"))
        if not given or names_images or not (scans := _scans_in(given.arguments.get("source", []))):
            return super().__new__(cls)
        given.apply_defaults()
        shared = signature(MeasuredSinograms).parameters.keys() & given.arguments.keys()
        return MeasuredSinograms(scans, **{key: given.arguments[key] for key in shared})

    @cached_property
    def truth(self) -> SliceSource:
        return open_source(self.source, **self._reading)

    def shards(self, part: str) -> list[Shard]:
        truths = self.truth.slices(part)
        chosen = evenly_spaced(range(len(truths)), VALIDATION_SLICES if part == "validation" else len(truths))
        items = [Simulated(truths[index], self.simulation) for index in chosen]
        geometry = self.simulation.geometry(self.truth.image_size)
        return sharded(self.cache, items, geometry, self.simulation.recipe())

    def describe(self) -> str:
        lines, simulation = self.truth.describe(), self.simulation
        geometry = simulation.geometry(self.truth.image_size)
        noise = (
            f"{simulation.photons:g} photons a ray" if simulation.photons else f"noise {simulation.noise:g}"
        )
        noise += f", blur {simulation.blur:g}" if simulation.blur else ""
        arc = f" over {simulation.arc:g}°" if simulation.arc else ""
        scans = f"Scans: simulated, {geometry.beam} beam, {geometry.views} views{arc} × {geometry.detectors}"
        return "\n  ".join([f"Data: {self.source}", *lines, f"{scans} columns, {noise}"])

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint keeps these settings, so that `n2i test --ckpt_path` finds the same data."""
        settings = {"source": self.source} | self._reading | asdict(self.simulation)
        return {key: np.asarray(value).tolist() for key, value in settings.items()}


def _scans_in(source: Any) -> list[Measurement]:
    """Nothing, for a source of ground truth. All that a list names is measured."""
    if isinstance(source, list | tuple):
        return [found for each in source for found in scans_at(each) or [each]]
    return scans_at(source)
