"""Compile the Triton kernels for GPUs that are not here, and print a line of JSON about each.

    python -m tests.physics.compiling 80 90

The calls go through the back end's own launch, so they have the signatures that a GPU would get.
"""

import json
import re
import subprocess
import sys
from importlib import import_module
from itertools import product
from tempfile import NamedTemporaryFile

import torch
import triton
from triton.backends.compiler import GPUTarget

from n2i.physics.backends import triton as backend
from n2i.physics.backends.selfcheck import operators
from n2i.physics.geometry import ConeBeam


class AbsentGpu:
    """As much of a driver as compiling takes."""

    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, warp_size=32)


def launch_each(count, beam, dtype):
    """On a scan with `count` of everything, in memory that is aligned only if that is even."""
    lengths = {"detector_spacing": 1, "pixel_size": 1, "source_distance": 99, "detector_distance": 0}
    cone = ConeBeam(angles=range(count), detectors=count, image_size=count, rows=count, **lengths)
    geometry = {"fan": cone.fan, "cone": cone, "vector": cone.as_vectors()}[beam]
    for name, (operator, shape) in operators(import_module(backend.BEAMS[beam]), geometry).items():
        operator(torch.empty(count + 1, *shape, dtype=dtype)[1:])
        yield name


def facts(compiled):
    with NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    ptx = compiled.asm["ptx"]
    return {
        "target": re.search(r"\.target (sm_\d+)", ptx)[1],
        "registers": int(usage["REG"]),
        "spilled": int(usage["STACK"]) + int(usage["LOCAL"]),
        "shared": compiled.metadata.shared,
        "atomics": bool(re.search(r"\b(atom|red)\.", ptx)),
        "float64": ".f64" in ptx,
    }


def main(architectures):
    launched, run = [], triton.JITFunction.run

    def compile_only(kernel, *arguments, grid, warmup):
        launched.append(run(kernel, *arguments, grid=grid, warmup=True))

    triton.JITFunction.run = compile_only
    beams = "fan", "cone", "vector"
    for architecture, beam, dtype in product(architectures, beams, (torch.float32, torch.float64)):
        if beam == "vector" and (architecture, dtype) != (architectures[-1], torch.float32):
            continue  # compiling is slow, and these have no code of their own for either
        triton.runtime.driver.set_active(AbsentGpu(architecture))
        found = [(name, launched[-1]) for count in (1, 5, 16) for name in launch_each(count, beam, dtype)]
        for name, compiled in dict(found).items():
            variants = len({other.hash for same, other in found if same == name})
            what = {"kernel": name, "beam": beam, "bits": 8 * dtype.itemsize, "variants": variants}
            print(json.dumps(what | facts(compiled)), flush=True)


if __name__ == "__main__":
    main([int(number) for number in sys.argv[1:]])
