"""The two DataModules: simulated scans of known slices, and measured scans."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property, wraps
from inspect import signature
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from n2i.data.measured import Rows, evenly_spaced, row_shards, scans_at
from n2i.data.sharded import ShardedData, StartMethod
from n2i.data.shards import Shard, sharded
from n2i.data.simulation import Simulated, Simulation
from n2i.data.sources import SliceSource, open_source
from n2i.errors import InputError
from n2i.files import user_path
from n2i.physics.geometry import Geometry
from n2i.scans import Scan, read_scan
from n2i.scans.working import working_scan

VALIDATION_SLICES = 50  # at most, of simulated data
Measurement = str | os.PathLike[str] | Scan | Rows


class Sinograms(ShardedData):
    """Simulated noisy scans of known slices, from HDF5 shards that are made once.

    Args:
        source: A walnut folder, a folder of images, a volume or `phantoms`, whose scans are simulated. A
            measured scan, a folder of them or a list of them gives a `MeasuredSinograms` instead.
        split: Sets of views seen : sets held out.
        scattered: Hold out views at random, as many as the split says, instead of interleaved sets.
        batch_size: Slices per step on each process.
        num_workers: Loader processes.
        start_method: Of the loader processes. None is the platform's default.
        cache: The folder of the shards.
        test_on: The part that `test` scores. Choose recipes on "validation".
        image_size: Of simulated data. None is 248 for walnuts and phantoms, and else the source's own.
        phantoms: How many phantoms train. An eighth as many validate, and as many test.
        views: Evenly spaced, of a simulated scan, as are the settings below. The image spans [-1, 1]².
        detectors: Columns. None is twice the image size, and in a parallel beam 1.5 times.
        detector_width: From end to end. None is 2π, and in a parallel beam 3.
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
        arc: The degrees that the views span. None is the beam's whole turn or half turn.
        blur: The σ, in detector pixels, of a scintillator. It blurs the noise too.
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
        views: int = Simulation.views,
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
    ) -> None:
        super().__init__(split, scattered, batch_size, num_workers, start_method)
        if not isinstance(source, str | os.PathLike):
            raise InputError("data.source is an empty list. Name a folder, a scan or `phantoms`.")
        self.source, self.cache, self.test_on = os.fspath(source), user_path(cache), test_on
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


class MeasuredSinograms(ShardedData):
    """Measured scans, which have no ground truth. Every tenth view is kept out of training, to validate on.

    Args:
        scans: What `n2i.read_scan` returns or reads, or a list of those. Their geometries may differ.
        rows: The detector rows to use of each. None is all that are true slices.
        cache: A folder for shards of the training rows. None holds them in memory.

    The other arguments are those of `Sinograms`. `from_arrays` takes sinograms that are in memory.
    """

    has_truth = False

    def __init__(
        self,
        scans: Measurement | list[Measurement],
        rows: Sequence[int] | None = None,
        split: str | int = "3:1",
        scattered: bool = False,
        batch_size: int = 1,
        num_workers: int = 0,
        start_method: StartMethod | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(split, scattered, batch_size, num_workers, start_method)
        self._given, self._rows = scans if isinstance(scans, list) else [scans], rows
        self.cache = None if cache is None else user_path(cache)
        if not self._given or (rows is not None and not len(rows)):
            raise InputError("There is nothing to train on. Give at least one scan, and one row of it.")

    @classmethod
    def from_arrays(
        cls, y: ArrayLike, geometry: Geometry, rows: Sequence[int] | None = None, **settings: Any
    ) -> Self:
        """From line integrals [view, detector] or [row, view, detector], on the geometry's own grid."""
        array = np.asarray(y)
        if geometry.sinogram_shape not in (array.shape, array.shape[1:]):
            raise InputError(
                f"The sinograms have shape {array.shape}, but the geometry needs [row, view, detector] to "
                f"end in {geometry.sinogram_shape}. Give the geometry that belongs to them."
            )
        array = array.reshape(-1, *geometry.sinogram_shape)
        return cls(Rows("array", array, geometry, range(len(array))), rows, **settings)

    @cached_property
    def scans(self) -> list[Rows]:
        return [self._chosen(_opened(given, number)) for number, given in enumerate(self._given)]

    def shards(self, part: str) -> list[Shard]:
        return [shard for scan in self.scans for shard in row_shards(scan, part, self.cache)]

    def describe(self) -> str:
        return "\n".join(
            f"{each.scan.path if each.scan else each.name}: a measured scan. {len(each.rows)} rows train, of "
            f"{each.geometry.views} views, for images of {each.geometry.image_size}². "
            "Every tenth view validates."
            for each in self.scans
        )

    def test_dataloader(self) -> Any:
        raise InputError("A measured scan has no ground truth to test on. Use `n2i predict`.")

    def _chosen(self, scan: Rows) -> Rows:
        if self._rows is None:
            return scan
        count = len(scan.sinograms)
        if outside := [row for row in self._rows if not 0 <= row < count]:
            raise InputError(f"{scan.name}: it has no row {outside[0]}. Give rows from 0 to {count - 1}.")
        return scan._replace(rows=self._rows)


def _opened(given: Measurement, number: int) -> Rows:
    if isinstance(given, Rows):
        return given
    scan = working_scan(given if isinstance(given, Scan) else read_scan(given))
    return Rows(f"{number}_{scan.path.stem}", scan.sinograms, scan.geometry, scan.default_slices, scan)


def _scans_in(source: Any) -> list[Measurement]:
    """Nothing, for a source of ground truth. All that a list names is measured."""
    if isinstance(source, list | tuple):
        return [found for each in source for found in scans_at(each) or [each]]
    return scans_at(source)
