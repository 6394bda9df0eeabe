"""Choosing among volume networks, and among their settings, by how well they predict held-out views."""

import copy
from collections.abc import Sequence
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from n2i.evaluation.edges import INTERPOLATION_BLUR, edge_blur
from n2i.evaluation.held_out import KeptViews, judged_count
from n2i.networks import VolumePrimalDual, VolumeUNet
from n2i.networks.volume import broad
from n2i.objectives.faults import trusted_circle
from n2i.objectives.slabs import volume_error
from n2i.objectives.specks import material_value
from n2i.physics.transform import quickest
from n2i.ticks import ticking
from n2i.volumes.fitting import Task

ROWS = 8  # enough that most of them have neighbours along the axis
PENALTY_RATIO, MAX_PENALTY_STEPS = 2.5, 4  # of the walk from the first guess
STRENGTHS = (1.0, 0.5, 0.0)  # of the learned step; without it, the network is a TV reconstruction
MAX_STAGES = 4
LEAST_GAIN = 0.005  # of the error, for a higher penalty or a further stage to be taken
LEAST_GAIN_BY_SHARPENING = 0.03  # for a lower penalty: held-out views favour a volume that is too sharp
BROAD_NOISE = 0.008  # of the material's value: the most that `fidelity` may put back, in the rms
LEAST_EXCESS, MOST_SOFTENING = 0.04, 0.2  # variances, in voxels squared
SOFTENED = 0.5  # of the edges' excess of sharpness, which their ringing overstates


class Selection:
    """A few rows of a scan, with the views that training never sees.

    Chance rules a choice on few voxels, so a narrow scan gives more rows, unless the network `iterates`.
    """

    def __init__(self, task: Task, iterates: bool = True) -> None:
        rows = ROWS if iterates else max(ROWS, judged_count(task.geometry.image_size**2))
        views, self.device = KeptViews(task.sinograms, task.geometry, task.slices, rows), task.engine.device
        y, A, self.columns = views.y.to(self.device), quickest(views.core, self.device), views.columns
        self.weights = 1.0 if views.weights is None else views.weights[:, views.held].to(self.device)
        self.seen, self.held = ((y[:, part], A[part]) for part in (views.seen, views.held))
        self.interpolates = not task.geometry.separable
        self._results: WeakKeyDictionary[VolumeUNet, Tensor] = WeakKeyDictionary()

    def error(self, network: VolumeUNet) -> float:
        return self._error(self._result(network))

    def between(
        self, start: VolumeUNet, end: VolumeUNet, shares: Sequence[float]
    ) -> tuple[float, VolumeUNet]:
        """The best of those shares of the way from one network's weights to another's, and that network."""
        networks = {share: copy.deepcopy(end) for share in shares}
        for share, network in networks.items():
            network.load_state_dict(
                {k: x.lerp(end.state_dict()[k], share) for k, x in start.state_dict().items()}
            )
        return min(ticking(networks.items()), key=lambda item: self.error(item[1]))

    def set_fidelity(self, network: VolumeUNet) -> None:
        """To as much as costs little: where the noise is low, the FBP's broad shapes need no network."""
        f = self._result(network)
        inside = trusted_circle(self.seen[1].geometry, self.columns).to(self.device)
        removed = broad((self._fbp - f)[None])[0]
        size = float(removed[:, inside].square().mean().sqrt())
        share = round(min(1.0, BROAD_NOISE * float(material_value(f[:, inside])) / size), 2) if size else 0.0
        network.fidelity, self._results[network] = share, f + share * removed

    def softening(self, network: VolumeUNet) -> float:
        """Views cannot tell this: they ask for whatever undoes the projector's own blur.

        Edges that are blurred anyway gain by that. In a cone, those that are not get a skin from it.
        """
        excess = -edge_blur(self._result(network).cpu().numpy())
        if self.interpolates:
            excess = max(excess, INTERPOLATION_BLUR + min(excess, 0))
        return round(min(SOFTENED * excess, MOST_SOFTENING), 2) if excess > LEAST_EXCESS else 0.0

    @torch.no_grad()
    def tuned(
        self, network: VolumePrimalDual, rival: VolumeUNet, stages: int | None
    ) -> VolumePrimalDual | None:
        """A copy with the best penalty and strength of its step.

        Unless `stages` are given it has the best count of those too, and is None if the rival is better.
        """
        network = copy.deepcopy(network).to(self.device)
        guess, network.stages, results = network.penalty, 1, dict[int, Tensor]()

        @cache
        def first_stage(steps: int) -> tuple[float, float]:
            network.penalty = guess * PENALTY_RATIO**steps
            [inputs] = network.inputs(*self.seen)
            refined = network.refine(inputs)
            best = min((self._error(inputs[0].lerp(refined, strength)), -strength) for strength in STRENGTHS)
            results[steps] = inputs[0].lerp(refined, -best[1])
            return best

        def gains(steps: int, direction: int) -> bool:
            error = first_stage(steps)[0] * (1 - (LEAST_GAIN if direction > 0 else LEAST_GAIN_BY_SHARPENING))
            return first_stage(steps + direction)[0] < error

        steps, direction = 0, 1 if gains(0, 1) else -1
        while abs(steps) < MAX_PENALTY_STEPS and gains(steps, direction):
            steps += direction
        error, strength = first_stage(steps)
        network.penalty = guess * PENALTY_RATIO**steps
        network.last.weight.mul_(-strength)
        if stages:
            network.stages = stages
            return network
        network.stages, best, result = MAX_STAGES, 1, results[steps]
        for inputs in network.inputs(*self.seen)[1:] if strength else ():
            if not (later := self._error(f := network.refine(inputs))) < (1 - LEAST_GAIN) * error:
                break
            best, error, result = best + 1, later, f
        network.stages, self._results[network] = best, result
        return network if error < self.error(rival) else None

    @cached_property
    def _fbp(self) -> Tensor:
        return self.seen[1].fbp(self.seen[0], tall=True)

    @torch.no_grad()
    def _result(self, network: VolumeUNet) -> Tensor:
        """Each network runs once, so it must not change between two questions."""
        if network not in self._results:
            network.to(self.device)
            found = network.refine(self._fbp) if network.refines_fbp else network.infer(*self.seen)
            self._results[network] = found
        return self._results[network]

    def _error(self, f: Tensor) -> float:
        return float(volume_error(f, *self.held, self.columns, self.weights))
