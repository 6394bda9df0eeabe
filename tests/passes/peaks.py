"""Prints each method's measured peak memory, its declared one and its budget."""

import json
from functools import partial

import numpy as np

import n2i
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Engine, LazyScan
from n2i.passes.heap import return_freed_memory
from n2i.passes.planning import Budget
from n2i.volumes.methods.fbp import fbp
from tests.memory import peak_of
from tests.passes.methods import sirt
from tests.volumes.volumes import Heard, geometry_of, scan_of


class Nowhere:
    layer = 1

    def __init__(self, slices):
        self.missing = lambda: set(slices)

    def write(self, slices, slab):
        pass


def peaks(method, y, geometry, slices, budget):
    engine = Engine(budget, progress=Heard())
    return_freed_memory()
    volume = geometry.stacked(len(y))
    measured = peak_of(lambda: engine.write(method, LazyScan.of(y, volume), slices, Nowhere(slices)))
    return measured, engine.executor.declared, budget.for_arrays


if __name__ == "__main__":
    tight, tv = Budget(160e6), partial(total_variation, alpha=0.2, max_iterations=2)
    cases = [  # the volumes that the iterations store take several times the tight budget
        ("fbp", fbp, ["parallel", "cone"], range(160), tight),
        ("sirt", sirt(1), ["cone"], range(160), tight),
        ("tv", tv, ["cone"], range(160), tight),
        ("tv in memory", tv, ["parallel"], range(48), Budget(1e9)),
        ("volume network", n2i.load("general").passes, ["cone"], range(32, 96), Budget(1e9)),
        ("slice network", n2i.load("walnut").passes, ["parallel"], range(1), tight),
    ]
    found = {}
    for name, method, beams, slices, budget in cases:
        for beam in beams:
            peaks(method, *scan_of(beam, 4, 32, 16)[:2], range(1), budget)  # loads the kernels
            y = np.random.default_rng(0).random((160, 64, 96), np.float32)
            found[f"{name}, {beam}"] = peaks(method, y, geometry_of(beam, 160, 96, 64), slices, budget)
    print(json.dumps(found))
