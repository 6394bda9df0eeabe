"""Prints each method's measured and declared peak memory. It needs a process of its own, on Linux."""

import json
import re
from functools import partial
from pathlib import Path

import n2i
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Engine, LazyScan
from n2i.passes.heap import return_freed_memory
from n2i.passes.planning import Budget
from n2i.volumes.methods.fbp import fbp
from tests.passes.methods import sirt
from tests.volumes.volumes import Heard, scan_of

BUDGET = Budget(160e6)  # a quarter of it is for arrays


class Nowhere:
    layer = 1

    def __init__(self, slices):
        self.missing = lambda: set(slices)

    def write(self, slices, slab):
        pass


def kilobytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peaks(method, y, geometry, slices):
    engine = Engine(BUDGET, progress=Heard())
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = kilobytes("VmRSS")
    engine.write(method, LazyScan.of(y, geometry.stacked(len(y))), slices, Nowhere(slices))
    return 1024 * (kilobytes("VmHWM") - before), engine.executor.declared


if __name__ == "__main__":
    general = n2i.load("general")
    general.network.tile = 2**20
    methods = {"fbp": fbp, "sirt": sirt(1), "tv": partial(total_variation, alpha=0.2, max_iterations=2)}
    methods |= {"volume network": general.passes, "slice network": n2i.load("walnut").passes}
    found = {}
    for beam in "parallel", "cone":
        y, geometry, _ = scan_of(beam, rows=192, size=96, views=128)
        for name, method in methods.items():
            if (beam, name) != ("cone", "slice network"):
                slices = range(1 if name == "slice network" else len(y))
                peaks(method, y, geometry, range(96, 97))  # loads the kernels
                found[f"{name}, {beam}"] = peaks(method, y, geometry, slices)
    print(json.dumps(found))
