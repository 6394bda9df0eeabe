"""Learned reconstructors: `network(sinogram, ray_transform) -> image`. Weights know no geometry."""

from n2i.networks.base import VolumeNetwork
from n2i.networks.multiscale import MultiscalePrimalDual
from n2i.networks.primal_dual import LearnedPrimalDual, PerSplitPrimalDual
from n2i.networks.unet import UNet
from n2i.networks.volume import VolumeUNet
from n2i.networks.volume_primal_dual import VolumePrimalDual

__all__ = [
    "LearnedPrimalDual",
    "MultiscalePrimalDual",
    "PerSplitPrimalDual",
    "UNet",
    "VolumeNetwork",
    "VolumePrimalDual",
    "VolumeUNet",
]
