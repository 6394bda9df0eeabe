"""From ground-truth slices to noisy scans."""

import hashlib
import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from n2i import limits
from n2i.data.truth import Slice
from n2i.errors import InputError
from n2i.physics import noise
from n2i.physics.geometry import FanBeam, Geometry, ParallelBeam
from n2i.physics.transform import RayTransform

MAX_PHOTONS = 1e15  # NumPy's Poisson sampler gives up not far above
PARALLEL_WIDTH = 3.0  # of the detector: the image's diagonal, rounded up
MAX_BLUR = 100.0  # σ in pixels


@dataclass(frozen=True)
class Simulation:
    """A scan of an image on [-1, 1]². The defaults are the paper's. `Sinograms` describes each field."""

    views: int = 512
    detectors: int | None = None
    detector_width: float | None = None
    source_distance: float = 2.0
    detector_distance: float = 1.0
    noise: float = 0.05
    photons: float | None = None
    seed: int = 0
    beam: Literal["fan", "parallel"] = "fan"
    arc: float | None = None
    blur: float = 0.0

    def __post_init__(self) -> None:
        check_physics(self.arc, self.blur)
        if self.beam not in ("fan", "parallel"):
            raise InputError(f"data.beam is {self.beam!r}. Give fan or parallel.")
        if self.detector_width is None:
            object.__setattr__(self, "detector_width", 2 * math.pi if self.beam == "fan" else PARALLEL_WIDTH)
        if not 1 <= self.views <= limits.MAX_VIEWS:
            raise InputError(
                f"data.views is {self.views}. Give a number from 1 to the limit of {limits.MAX_VIEWS:,}."
            )
        if not 0 <= self.noise < math.inf:
            raise InputError(f"data.noise is {self.noise}. Give a fraction of zero or more, such as 0.05.")
        if self.photons is not None and not 0 < self.photons <= MAX_PHOTONS:
            raise InputError(f"data.photons is {self.photons}. Give a count above zero, such as 1000.")

    def geometry(self, image_size: int) -> Geometry:
        assert self.detector_width is not None
        turn, columns = (2 * math.pi, 2) if self.beam == "fan" else (math.pi, PARALLEL_WIDTH / 2)
        turn = turn if self.arc is None else math.radians(self.arc)
        detectors = math.ceil(columns * image_size) if self.detectors is None else self.detectors
        shared: dict[str, Any] = {
            "angles": (np.arange(self.views) + 0.5) * turn / self.views,
            "detectors": detectors,
            "detector_spacing": self.detector_width / max(detectors, 1),
            "image_size": image_size,
            "pixel_size": 2 / image_size,
        }
        if self.beam == "parallel":
            return ParallelBeam(**shared)
        return FanBeam(
            **shared, source_distance=self.source_distance, detector_distance=self.detector_distance
        )

    def scan(self, image: NDArray[np.float32], name: str) -> NDArray[np.float32]:
        """The noisy sinogram of the slice of that name."""
        clean = RayTransform(self.geometry(len(image)))(torch.tensor(image)).numpy()
        key = hashlib.sha256(f"{self.seed}/{name}".encode(errors="surrogateescape")).digest()
        rng = np.random.default_rng(int.from_bytes(key))
        if self.photons is None:
            y = noise.gaussian(clean, self.noise, rng)
            return ndimage.gaussian_filter1d(y, self.blur) if self.blur else y
        y = noise.poisson(
            clean, self.photons, rng
        )  # a scintillator spreads the light of photons once counted
        return -np.log(ndimage.gaussian_filter1d(np.exp(-y), self.blur)) if self.blur else y

    def recipe(self) -> dict[str, Any]:
        """What names a shard, beside its geometry, which tells the beam and the arc."""
        omitted = {"beam", "arc"} | (set() if self.blur else {"blur"})
        return {key: value for key, value in asdict(self).items() if key not in omitted}


def check_physics(arc: float | None, blur: float | None = None) -> None:
    if arc is not None and not 0 < arc <= 360:
        raise InputError(f"data.arc is {arc}. Give the degrees that the views span, above 0 and up to 360.")
    if blur and not 0.01 <= blur <= MAX_BLUR:
        raise InputError(f"data.blur is {blur}. Give 0, or a σ of 0.01 to {MAX_BLUR:g} detector pixels.")


@dataclass(frozen=True)
class Simulated:
    """A slice, as an item of a shard."""

    truth: Slice
    simulation: Simulation

    @property
    def name(self) -> str:
        return self.truth.name

    @property
    def stamp(self) -> str:
        return self.truth.stamp

    def make(self) -> dict[str, NDArray[np.float32]]:
        image = self.truth.load()
        return {"sinograms": self.simulation.scan(image, self.name), "images": image}
