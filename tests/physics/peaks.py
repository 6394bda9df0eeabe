"""Measure each operator's peak memory on the CPU, and print a line of JSON about each: `python -m` this.

Set MALLOC_MMAP_THRESHOLD_=65536, so that what is freed leaves the process at once.
"""

import json

import torch

from n2i import RayTransform
from n2i.physics import coverage, resident, roll
from n2i.physics.backends import plain_torch
from n2i.physics.fbp import circular
from tests.memory import peak_of
from tests.physics.cases import evenly, fan, parallel
from tests.physics.spheres import cone

WIDE = cone(evenly(300), 16, source_distance=100.0).replace(rows=72, detectors=200, slices=range(28, 44))
OFFSET = fan(evenly(301), 8, detectors=500, center=90.3).stacked(20).replace(slices=range(4, 22))
ROLLED = cone(evenly(3), 4, roll=0.05, source_distance=900.0).replace(rows=300, detectors=400)
SCANS = {  # each of tens of megabytes, but with few samples along its rays; and its back ends
    "parallel": (parallel(evenly(3, 180), 1100), "numba", "torch"),
    "fan, short scan": (fan(evenly(801, 250), 4, detectors=1000, detector_spacing=0.006), "numba", "torch"),
    "stack": (parallel(evenly(3, 180), 400).stacked(24), "numba", "torch", "astra"),
    "stack, in Fourier space": (parallel(evenly(300, 180), 400).stacked(9), "fourier"),
    "stack, offset, other slices": (OFFSET, "numba", "astra"),
    "cone": (cone(evenly(2), 200).replace(rows=48), "numba", "torch"),
    "cone, wide": (WIDE, "numba", "hierarchical"),
    "cone, rolled, offset": (WIDE.replace(roll=0.02, center=60.2), "numba"),
    "cone, rolled, few views": (ROLLED, "numba"),
}


def measured(call, shape):
    given = torch.ones(shape)
    for table in coverage.ray_weights, resident._if_small, resident._if_large, roll._matrix:
        table.cache_clear()
    return peak_of(call, given)


def peaks(A):
    """Of each call, the measured and the declared bytes."""
    geometry, views = A.geometry, range(1, A.geometry.views // 3 + 2)
    image, data = geometry.image_shape, geometry.sinogram_shape
    yield "project", measured(A, image), A.memory("project", "cpu")
    yield "transpose", measured(A.T, data), A.memory("transpose", "cpu")
    yield "fbp", measured(lambda y: A.fbp(y, tall=True), data), A.memory("fbp", "cpu", tall=True)
    share = measured(lambda y: A.fbp_share(y, views), geometry[views].sinogram_shape)
    yield "share", share, A.memory("fbp", "cpu", len(views))


def main():
    circular.FILTERED_AT_ONCE = 2**20
    plain_torch.CHUNK = 2**19
    for name, (geometry, *backends) in SCANS.items():
        tiny = geometry[:3].replace(image_size=4, detectors=9)
        for backend in backends:
            list(peaks(RayTransform(tiny, backend)))  # loads the code
            for row in peaks(RayTransform(geometry, backend)):
                print(json.dumps([name, backend, *row]))


if __name__ == "__main__":
    main()
