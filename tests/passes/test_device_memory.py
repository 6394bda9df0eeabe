"""What each pass would ask of a GPU, found on torch's `meta` device, whose tensors have sizes but no values.

Like a GPU, it refuses a CPU's tensor among its own. What cuFFT and cuDNN take for themselves is not seen.
"""

import weakref
from collections import Counter
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import n2i
from benchmarks.gpu import triton_on_meta
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget, plan
from n2i.passes.regions import shape_of
from n2i.passes.stored import Buffer, Stored
from n2i.volumes.methods.fbp import fbp
from tests.passes.methods import sirt
from tests.volumes.volumes import Heard, geometry_of

META, GPU_BYTES = torch.device("meta"), 6e9
TABLES = 0.002 * GPU_BYTES  # a geometry's, which no pass declares


class Allocations(TorchDispatchMode):
    """The most bytes on the device at once. What the host reads from it is ones."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options, is_meta = options or {}, getattr(arguments[0], "is_meta", False) if arguments else False
        if is_meta and function is torch.ops.aten._local_scalar_dense.default:
            return 1
        if is_meta and options.get("device") == torch.device("cpu"):
            return torch.ones((), dtype=arguments[0].dtype).expand(arguments[0].shape)
        result = function(*arguments, **options)
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.is_meta:
                assert tensor.dtype not in (torch.float64, torch.complex128), "Apple's GPU has no such type"
                self.sizes[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


class Counting(Engine):
    """Computes the middle slab of each kind of pass, and stores nothing."""

    def __init__(self):
        super().__init__(Budget(64e9, GPU_BYTES), META, Heard())
        self.counted = {}

    def store(self, array):
        self.count(array)
        return Stored(Buffer(array.extent, Path("nowhere")))

    def sum(self, array):
        self.count(array)
        return 1.0

    def advance(self, share):
        pass

    def count(self, array):
        function = getattr(array, "function", None)
        name = (
            type(array).__name__,
            getattr(function, "__name__", ""),
            getattr(array, "options", None) is None,
        )
        if array.inputs and (name, array.extent[1:]) not in self.counted:
            (span, *inner), middle = array.extent, len(array.extent[0]) // 2
            [slab, *_] = plan(array, span[max(0, middle - 64) :][:128], tuple(inner), self.budget)
            with Allocations() as allocations:
                self.executor._compute(slab, self.blocks, lambda share: None)
            self.counted[name, array.extent[1:]] = allocations.peak, slab.on_device
        for each in array.inputs:
            self.count(each)

    def blocks(self, step, tick):
        return [torch.empty(shape_of(need), device=META) for need in step.needs]


CONE = geometry_of("cone", rows=512, size=512, views=751)
CASES = {
    "fbp, 32 slices of 2048²": (lambda: fbp, geometry_of("parallel", size=2048, views=3001).stacked(32)),
    "fdk, rolled and offset": (lambda: fbp, CONE.replace(roll=0.01, center=100.0)),
    "sirt": (lambda: sirt(1), CONE),
    "tv": (lambda: partial(total_variation, alpha=0.1, max_iterations=2), CONE),
    "volume network": (lambda: n2i.load("general").passes, CONE),
    "with the projector in the loop": (lambda: n2i.load("sparse").passes, CONE[::8]),
    "slice network": (lambda: n2i.load("walnut").passes, geometry_of("fan", size=512, views=751).stacked(1)),
}


@pytest.mark.parametrize("name", CASES)
def test_no_pass_takes_more_of_a_gpu_than_it_declares(name, monkeypatch):
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # which knows no `meta`
    (method, geometry), engine = CASES[name], Counting()
    scan = LazyScan.of(np.broadcast_to(np.float32(0), geometry.sinogram_shape), geometry, device=META)
    with triton_on_meta(Counter()), Allocations():
        engine.count(method()(scan, engine))
    assert engine.counted
    for kind, (counted, declared) in engine.counted.items():
        assert counted - TABLES <= declared <= min(GPU_BYTES, 5 * counted), kind
