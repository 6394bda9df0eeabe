"""What tests under Lightning's own Trainer share."""

import torch

from n2i.data.phantoms import phantom
from n2i.data.simulation import Simulation

QUIET = {"enable_progress_bar": False, "enable_model_summary": False}
BARE = QUIET | {"logger": False, "enable_checkpointing": False}  # it leaves no files either
SIMULATION = Simulation(views=30)
GEOMETRY = SIMULATION.geometry(24)


def samples(count=4):
    truths = [phantom(seed, 24) for seed in range(count)]
    return [{"sinogram": SIMULATION.scan(x, "a"), "geometry": GEOMETRY, "truth": x} for x in truths]


def flat(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()]).cpu()
