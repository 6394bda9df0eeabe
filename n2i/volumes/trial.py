"""Trying a method on a few slices of its scan: on unseen views, on planted features, and on halves."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from n2i.data.measured import angle_order, kept_split
from n2i.evaluation import erasure
from n2i.evaluation.exposure import judge, smoothed
from n2i.evaluation.halves import Halves, resolution
from n2i.evaluation.held_out import with_margin
from n2i.evaluation.reference import HeldOutTruth, slices_crossed
from n2i.passes.arrays import Source
from n2i.passes.engine import Array, Engine, Method
from n2i.passes.regions import overlap, within
from n2i.passes.transform import LazyScan
from n2i.physics.geometry.volume import Rays
from n2i.physics.transform import RayTransform
from n2i.volumes.methods.fbp import fbp

RESULT_MARGIN = 2  # slices about those judged are the method's too, and the others a smoothed FBP
PLANTED_SLICES = 4
CONTEXT, ITERATED_CONTEXT = 4, 2  # slices on each side of those, that the method gets


class Trial:
    """A method that starts from FBP gets the same slices as the baseline.

    Args:
        method: It is run without the views kept out.
        scan: As the method takes it.
        sinograms: Its values, indexed like an array.
        judged: The slices.
        engine: Of one process.
        written: Those slices from all views, if they are at hand. They may be cropped or padded.
        iterates: Whether the method solves whole slices, at a cost that calls for fewer of them.
    """

    def __init__(
        self,
        method: Method,
        scan: LazyScan,
        sinograms: Any,
        judged: range,
        engine: Engine,
        written: Array | None = None,
        iterates: bool = False,
    ) -> None:
        geometry = scan.A.geometry
        self.method, self.judged, self.engine, self.iterates = method, judged, engine, iterates
        self.near, made = with_margin(judged, geometry), with_margin(judged, geometry, RESULT_MARGIN)
        crossed = slices_crossed(judged, geometry)
        sinograms = _Kept(sinograms, geometry.rays(crossed))
        bounds = with_margin(made, geometry, 1) if iterates else self.near
        self.whole = replace(scan, y=Source(sinograms), bounds=bounds)
        seen = self.whole[kept_split(geometry).seen]

        volume = engine.volume(fbp, seen, crossed)
        self.fbp = volume[within([self.near], [crossed])].copy()
        self.seen = replace(seen, known_fbp=Source(self.fbp, self.near.start))
        gaussian_filter(volume, 1, output=volume, truncate=2)
        volume[within([made], [crossed])] = engine.volume(method, self.seen, made)

        final = volume[within([judged], [crossed])].copy()
        written = engine.volume(method, self.whole, judged) if written is None else written
        shared = np.minimum(written.shape[1:], final.shape[1:])
        _central(final, shared)[:] = _central(written, shared)
        reference = HeldOutTruth(sinograms, geometry, judged, volume, final, scan.A.backend)
        self.result, self.judgement = reference.result, judge(reference, self.fbp, self._place(judged))
        self.middle = judged[max(0, (len(judged) - PLANTED_SLICES) // 2) :][:PLANTED_SLICES]
        self.planted = erasure.plant(self.fbp[self._place(self.middle)], reference.inside)
        self.box = tuple(range(geometry.image_size)[part] for part in self.planted.window)

    def recoveries(self) -> list[erasure.Recovery]:
        """The features are projected and added to the measured views, so the noise is the same with them."""
        planted, scan, slices = self.planted, self._about_middle(self.seen), self.middle
        if not planted.features:
            return []
        # FBP is linear, and blurs about alike everywhere. About the axis, only the window need be traced.
        A = RayTransform(scan.A.geometry.replace(image_size=len(self.box[0])).slab(slices).geometry)
        change = torch.from_numpy(planted.change[:, *planted.window]).to(self.engine.device)
        faint = np.zeros_like(self.fbp)
        faint[self._place(slices), *planted.window] = A.fbp(A(change)).cpu().numpy()
        changed = replace(
            scan,
            y=scan.y + scan.A(Source(planted.change, slices.start)),
            known_fbp=Source(self.fbp + faint, self.near.start),
        )
        after = self.engine.volume(self.method, changed, slices, self.box)
        if slices == self.near and scan.A is self.seen.A:  # all of a thin scan, which has just been made
            before = self.result[:, *planted.window]
        else:
            before = self.engine.volume(self.method, scan, slices, self.box)
        sigmas = self.judgement.smoothing, self.judgement.axial_smoothing
        smooth = smoothed(faint[:, *planted.window], self._place(slices), *sigmas)
        return erasure.recoveries(planted, after - before, smooth)

    def halves(self) -> Halves | None:
        order, slices = angle_order(self.whole.A.geometry), self.middle
        if len(order) < 4:
            return None
        scan = self._about_middle(self.whole)
        plain, results = (
            [self.engine.volume(method, scan[order[first::2]], slices, self.box) for first in (0, 1)]
            for method in (fbp, self.method)
        )
        first, second = (result[len(slices) // 2] for result in results)
        resolutions = {"fbp": resolution(*plain), "result": resolution(*results)}
        return Halves(slices[len(slices) // 2], (first + second) / 2, (first - second) / 2, resolutions)

    def _about_middle(self, scan: LazyScan) -> LazyScan:
        """In a cone, iterations must solve for all that the rays cross. So level rows count as fans there."""
        geometry, context = scan.A.geometry, ITERATED_CONTEXT if self.iterates else CONTEXT
        scan = replace(scan, bounds=overlap(self.near, with_margin(self.middle, geometry, context)))
        rows = set(geometry.rays(self.middle).rows)  # a roll spreads them
        is_level = set(self.middle) <= set(geometry.planar_rows) and rows <= set(self.near)
        if geometry.separable or not (self.iterates and is_level):
            return scan
        fans = geometry.plane.stacked(geometry.rows, geometry.slice_spacing)
        return replace(scan, A=replace(scan.A, geometry=fans, backend="auto"))

    def _place(self, slices: range) -> slice:
        return within([slices], [self.near])[0]


class _Kept:
    """Sinograms with some of their rays in memory. Each read of a scan would calibrate them anew."""

    def __init__(self, sinograms: Any, rays: Rays) -> None:
        self.sinograms, self.rays, self.values = sinograms, rays, np.asarray(sinograms[rays.at])

    def __len__(self) -> int:
        return len(self.sinograms)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sinograms, name)

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        asked = [range(size)[part] for size, part in zip(self.sinograms.shape, index[:2], strict=False)]
        if len(asked) < 2 or any(
            overlap(span, kept) != span for span, kept in zip(asked, self.rays, strict=True)
        ):
            return self.sinograms[index]
        return self.values[*within(asked, self.rays), *index[2:]].copy()


def _central(images: Array, shape: Any) -> Array:
    top, left = (images.shape[1:] - shape) // 2
    return images[:, top : top + shape[0], left : left + shape[1]]
