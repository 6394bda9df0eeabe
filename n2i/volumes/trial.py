"""Trying a method on a few slices of its scan: on views that it has not seen, and on planted features."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from n2i.evaluation import erasure
from n2i.evaluation.held_out import Judgement, KeptViews
from n2i.passes.arrays import Source
from n2i.passes.engine import Engine, Method
from n2i.passes.regions import Region, overlap, within
from n2i.passes.transform import LazyScan
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform
from n2i.volumes.methods.fbp import fbp


class Trial:
    """All is made from the views seen. A method that starts from FBP gets the same slices as the baseline."""

    def __init__(self, method: Method, scan: LazyScan, views: KeptViews, engine: Engine) -> None:
        self.method, self.views, self.engine = method, views, engine
        scan = replace(scan[views.seen], bounds=views.around)
        self.fbp = engine.volume(fbp, scan, views.around)
        self.scan = replace(scan, known_fbp=Source(self.fbp, views.around.start))
        self.result = engine.volume(method, self.scan, views.slices)
        self.judgement: Judgement = views.judge(self.result, self.fbp)

    def recoveries(self) -> list[erasure.Recovery]:
        """The features are projected and added to the measured views, so the noise is the same with them."""
        views, scan, geometry = self.views, self.scan, self.scan.A.geometry
        planted = erasure.plant(self.fbp[views.own], scanned_circle(geometry).numpy())
        if not planted.features:
            return []
        rows, slab = geometry.slab(views.slices)
        A = RayTransform(slab)
        added = A(torch.from_numpy(planted.change).to(self.engine.device))
        faint = A.fbp(added)  # FBP is linear: this is what the features add to it
        assert scan.known_fbp
        scan = replace(
            scan,
            y=scan.y.then(_Adding(added, rows)),
            known_fbp=scan.known_fbp.then(_Adding(faint, views.slices)),
        )
        box = tuple(range(size)[part] for size, part in zip(faint.shape[1:], planted.window, strict=True))
        change = self.engine.volume(self.method, scan, views.slices, box) - self.result[:, *planted.window]
        around = np.zeros_like(self.fbp[:, *planted.window])
        around[views.own] = faint[:, *planted.window].cpu().numpy()
        baseline = views.smoothed(around, self.judgement.smoothing, self.judgement.axial_smoothing)
        return erasure.recoveries(planted, change, baseline)


class _Adding:
    """Adds `values`, which are those slices or rows, to any region of an array."""

    def __init__(self, values: Tensor, span: range) -> None:
        self.values, self.extent = values, (span, *map(range, values.shape[1:]))

    def __call__(self, block: Tensor, region: Region) -> None:
        shared = overlap(region[0], self.extent[0]), *region[1:]
        if shared[0]:
            block[within(shared, region)] += self.values[within(shared, self.extent)].to(block)
