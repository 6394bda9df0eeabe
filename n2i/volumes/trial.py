"""Trying a method on a few slices of its scan: on views that it has not seen, and on planted features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from n2i.evaluation import erasure
from n2i.evaluation.held_out import Judgement, KeptViews
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform
from n2i.volumes.methods import Filtered, Method, Refined
from n2i.volumes.slab_loop import Array, SlabLoop


class Trial:
    """All is made from the views seen. A network that refines FBP gets the same slices of it as the rival."""

    def __init__(self, loop: SlabLoop, method: Method, slices: Sequence[int]) -> None:
        self.views = views = KeptViews(loop.sinograms, loop.geometry, slices)
        self.loop, self.method = replace(loop, views=views.seen), method
        self.fbp = self.loop.volume(Filtered(loop.geometry), views.around)
        self.result = (
            self._refined(self.fbp) if isinstance(method, Refined) else self.loop.volume(method, views.slices)
        )
        self.judgement: Judgement = views.judge(self.result, self.fbp)

    def recoveries(self) -> list[erasure.Recovery]:
        """The features are projected and added to the measured views, so the noise is the same with them."""
        views, loop = self.views, self.loop
        inside = scanned_circle(loop.geometry).numpy()
        planted = erasure.plant(self.fbp[views.own], inside)
        if not planted.features:
            return []
        rows, geometry = loop.geometry.slab(views.slices)
        A, part = RayTransform(geometry)[views.seen], (slice(None), *planted.window)
        added = A(torch.from_numpy(planted.change).to(loop.device))
        faint = np.zeros_like(self.fbp[part])  # FBP is linear: this is what the features add to it
        faint[views.own] = A.fbp(added).cpu().numpy()[part]
        if isinstance(self.method, Refined):
            change = self._refined(self.fbp[part] + faint, mask=False) - self._refined(
                self.fbp[part], mask=False
            )
        else:
            sinograms = _Added(loop.sinograms, rows, views.seen, added.cpu().numpy())
            change = (replace(loop, sinograms=sinograms).volume(self.method, views.slices) - self.result)[
                part
            ]
        rival = views.smoothed(faint, self.judgement.smoothing, self.judgement.axial_smoothing)
        return erasure.recoveries(planted, change, rival)

    def _refined(self, fbp: Array, mask: bool = True) -> Array:
        assert isinstance(self.method, Refined)
        return (
            self.method.refine(torch.from_numpy(fbp).to(self.loop.device), self.views.own, mask).cpu().numpy()
        )


@dataclass(frozen=True)
class _Added:
    """Sinograms with something added to some views of some rows."""

    sinograms: Any
    rows: range
    views: Any
    added: Array

    def __len__(self) -> int:
        return len(self.sinograms)

    def __getitem__(self, rows: slice) -> Array:
        block = np.array(self.sinograms[rows], np.float32)
        for row in range(max(rows.start, self.rows.start), min(rows.stop, self.rows.stop)):
            block[row - rows.start, self.views] += self.added[row - self.rows.start]
        return block
