"""Losses: `objective(reconstructor, batch) -> loss`. Any objective trains any network."""

from n2i.objectives.base import Batch, Objective
from n2i.objectives.equivariance2inverse import Equivariance2Inverse
from n2i.objectives.held_out import HeldOutViews
from n2i.objectives.noise2inverse import Noise2Inverse
from n2i.objectives.noisier2inverse import Noisier2Inverse
from n2i.objectives.patches import HeldOutPatches
from n2i.objectives.rescan import Rescan
from n2i.objectives.sparse2inverse import Sparse2Inverse
from n2i.objectives.supervised import Supervised

__all__ = [
    "Batch",
    "Equivariance2Inverse",
    "HeldOutPatches",
    "HeldOutViews",
    "Noise2Inverse",
    "Noisier2Inverse",
    "Objective",
    "Rescan",
    "Sparse2Inverse",
    "Supervised",
]
