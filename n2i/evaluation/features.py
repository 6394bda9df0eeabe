"""What a method erases and invents: how much of a small planted feature comes back.

With f the image, d the feature, R a method, and means over the feature's pixels:

    recovered = mean(R(scan(f + d)) - R(scan(f))) / mean(d)
    false     = mean(R(scan(f)) - f) / mean(d)

Both scans have the same noise. `false` is what passes for such a feature where there is none.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from n2i.errors import InputError
from n2i.evaluation.planting import Feature, plant
from n2i.evaluation.stored import Array, printable, read_json, reading
from n2i.files import write_text
from n2i.physics.geometry import Geometry

FORMAT = 1
FILE = "features/features.json"
SCENES, PLANTINGS = 6, 4  # a scene is scanned bare, then with each planting: 30 reconstructions
SPREAD = (10, 90)  # percentiles


class Point(NamedTuple):
    """One method on all the features of one sort. The last four are shares of the features' contrast."""

    method: str
    kind: str
    contrast: float
    diameter: int
    features: int
    recovered: float  # the mean
    recovered_low: float
    recovered_high: float
    false_signal: float  # the root mean square


def measure(
    methods: Mapping[str, Callable[[Array, Geometry], Array]],
    images: Sequence[Array],
    simulate: Callable[[Array, int], Array],
    geometry: Geometry,
    runs: Path,
) -> None:
    """Store each method's response in `runs`. `simulate(image, seed)` gives a noisy sinogram."""
    if not len(images) or any(np.shape(image) != geometry.image_shape for image in images):
        raise InputError(
            f"The feature test needs images of the geometry's size. Give {geometry.image_shape}."
        )
    samples: dict[tuple[Any, ...], list[tuple[float, float]]] = defaultdict(list)
    radius = min(geometry.scanned_radius, geometry.half_width) / geometry.pixel_size
    for seed in range(SCENES):
        image = np.asarray(images[seed * len(images) // SCENES], np.float32)
        rng = np.random.default_rng(seed)
        plantings = [plant(image, radius, rng) for _ in range(PLANTINGS)]
        scans = [np.asarray(simulate(scene, seed)) for scene in (image, *(scene for scene, _ in plantings))]
        for name, method in methods.items():
            bare, *results = (np.array(method(scan.copy(), geometry)) for scan in scans)
            for result, (_, features) in zip(results, plantings, strict=True):
                for feature in features:
                    shares = _share(result, bare, feature), _share(bare, image, feature)
                    samples[name, feature.kind, feature.contrast, feature.diameter].append(shares)
    if not samples:
        raise InputError(
            "The feature test found no room for a hole or a speck. Give images of an object in air."
        )
    order = sorted(samples, key=lambda key: (list(methods).index(key[0]), *key[1:]))
    points = [_summary(key, samples[key])._asdict() for key in order]
    write_text(Path(runs) / FILE, json.dumps({"format": FORMAT, "points": points}, indent=1) + "\n")


def read(runs: Path) -> list[Point]:
    path = runs / FILE
    if not path.is_file():
        return []
    kinds: dict[str, Any] = Point.__annotations__ | {"method": printable, "kind": printable}
    with reading(path, "Delete it and run the study again."):
        return [
            Point(*(kind(row[key]) for key, kind in kinds.items()))
            for row in read_json(path, FORMAT)["points"]
        ]


def _share(image: Array, base: Array, feature: Feature) -> float:
    return float((image[feature.pixels] - base[feature.pixels]).sum() / feature.change.sum())


def _summary(key: tuple[Any, ...], samples: list[tuple[float, float]]) -> Point:
    recovered, false = np.transpose(samples)
    shares = recovered.mean(), *np.percentile(recovered, SPREAD), np.sqrt(np.mean(false**2))
    return Point._make([*key, len(samples), *map(float, shares)])
