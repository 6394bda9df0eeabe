"""Filtered backprojection as a reconstructor: ours, and ODL's own."""

import warnings
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor, nn

from n2i.errors import InputError, did_you_mean
from n2i.physics.convert import image_from_odl, to_odl
from n2i.physics.fbp import FILTERS, Weighting, ramp_filter
from n2i.physics.transform import RayTransform, checked

CUTOFFS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
WITHOUT_ASTRA = (
    "ASTRA is not installed, so this is n2i's FBP with ODL's weights and not ODL's own. "
    "Its scores differ a little."
)
OFF_CENTRE = "ODL takes no parallel beam whose axis is off the middle, so such scans got n2i's own FBP."


class FBP(nn.Module):
    """Filtered backprojection.

    Args:
        filter: The window on the ramp: "ram-lak", "shepp-logan", "cosine", "hamming" or "hann".
        cutoff: The highest frequency kept, as a fraction of the detector's Nyquist frequency.
        weighting: "exact" is quantitative; "odl" is the ramp filter and then the adjoint.
    """

    def __init__(self, filter: str = "ram-lak", cutoff: float = 1.0, weighting: Weighting = "exact") -> None:
        super().__init__()
        ramp_filter(torch.zeros(1), filter, cutoff)  # refuses bad settings now, not at the first scan
        if weighting not in get_args(Weighting):
            raise InputError(
                f"There is no FBP weighting '{weighting}'. {did_you_mean(weighting, get_args(Weighting))}"
            )
        self.filter, self.cutoff, self.weighting = filter, cutoff, weighting

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """[..., view, detector] to [..., row, column]."""
        return A.replace(weighting=self.weighting).fbp(y, self.filter, self.cutoff)


class OdlFBP(nn.Module):
    """ODL's `fbp_op` with the paper's settings: padded, Ram-Lak, no cut-off. On the CPU, with no gradient.

    Without ASTRA, on which ODL runs, it is n2i's FBP with ODL's weights, and `note` says so.
    So it does of an off-centre parallel beam, which gets n2i's exact FBP.
    """

    def __init__(self) -> None:
        super().__init__()
        self.note = None if find_spec("astra") else WITHOUT_ASTRA

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """[..., view, detector] to [..., row, column]."""
        if self.note == WITHOUT_ASTRA:
            return A.replace(weighting="odl").fbp(y)
        if not (A.geometry.is_centered or A.geometry.divergence):
            self.note = OFF_CENTRE
            return A.replace(weighting="exact").fbp(y)
        if A.geometry.pixel_size == 1:  # to ODL that is an unweighted space, where uneven angles give NaN
            return 2 * self(y, A.replace(geometry=A.geometry.scaled(2)))
        fbp_op = import_module("odl.applications.tomo").fbp_op
        y = checked(y, A.geometry.sinogram_shape, "sinogram")
        # ODL takes only increasing angles, so views at one angle are averaged.
        angles, slot, repeats = np.unique(A.geometry.angles, return_inverse=True, return_counts=True)
        sinograms = y.detach().cpu().float().reshape(-1, *y.shape[-2:]).numpy()
        images = np.empty((len(sinograms), *A.geometry.image_shape), np.float32)
        # With uneven angles ODL casts a NaN, for a padding of the view axis that it does not use.
        with warnings.catch_warnings(), np.errstate(invalid="ignore"):
            warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
            fbp = fbp_op(to_odl(A.geometry.replace(angles=angles)), padding=True, filter_type="Ram-Lak")
            for sinogram, image in zip(sinograms, images, strict=True):
                merged = np.zeros(fbp.domain.shape, np.float32)
                np.add.at(merged, slot, sinogram / repeats[slot, None])
                image[:] = image_from_odl(fbp(merged).data)
        return torch.from_numpy(images).reshape(*y.shape[:-2], *A.geometry.image_shape).to(y)


class FBPFamily:
    """Every filter, at cut-offs from 0.2 to 1, in both weightings."""

    def __init__(self) -> None:
        self.settings: list[dict[str, Any]] = [
            {"filter": filter, "cutoff": cutoff, "weighting": weighting}
            for weighting, filter, cutoff in product(get_args(Weighting), FILTERS, CUTOFFS)
        ]

    def member(self, index: int) -> nn.Module:
        return FBP(**self.settings[index])

    def images(self, y: Tensor, A: RayTransform) -> Iterator[Tensor]:
        """The reconstruction for each setting, in order."""
        return (self.member(index)(y, A) for index in range(len(self.settings)))
