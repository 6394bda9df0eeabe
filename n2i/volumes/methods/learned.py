"""A network, trained on the scan itself unless its weights are given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import VolumeGeometry
from n2i.training.loading import load, locate, read_checkpoint
from n2i.training.model import Model
from n2i.volumes.fitting import Fitted, Fitter, Task
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination

LEAST_ROWS = 8  # for the volume network
SPARSE = 0.12  # views in a half turn, for each column: below it, streaks outweigh the noise
SYMMETRIES = ((2**23, 8), (2**25, 2))  # up to so many voxels, a volume can afford so many passes


class NetworkFitter(Fitter):
    """The network is chosen by the whole scan, whichever of its slices are asked for."""

    def __init__(self, options: Options, geometry: VolumeGeometry) -> None:
        super().__init__(options, geometry)
        self.given = load(options.weights, trust=options.trust) if options.weights else None
        self.network, self.reason = _choice(options, geometry, self.given)
        self.request = {"network": self.network}
        self.sentence = f"Using the {self.network} network, since {self.reason}."
        if self.network == "slice":
            self.default_slices = geometry.planar_rows

    def taken(self, geometry: VolumeGeometry) -> VolumeGeometry:
        return (
            geometry.plane.stacked(geometry.rows, geometry.slice_spacing)
            if self.network == "slice"
            else geometry
        )

    def warnings(self, slices: Sequence[int]) -> list[str]:
        near, rows = self.geometry.planar_rows, self.geometry.rows
        if self.network != "slice" or not (far := set(slices).difference(near)):
            return []
        if slices[0] < 0 or slices[-1] >= rows:
            raise InputError(
                f"The slice network makes a slice from each detector row, and slices {slices} pass the "
                f"detector's {rows} rows. Give slices within them, or use the volume network."
            )
        return [
            "The slice network takes each row as a fan beam, which is right for rows "
            f"{near.start}:{near.stop}. In {len(far)} other slices it blurs and shifts whatever changes "
            "along the axis."
        ]

    def fit(self, task: Task) -> Fitted:
        processes, out, given = task.processes, task.out, self.options.weights
        if processes.from_first(not out.weights.exists()):
            source = locate(given) if given else self._train(task)
            if processes.is_first:
                task.engine.check()
                out.keep_weights(source)
            processes.wait()
        recipe = read_checkpoint(out.weights, trust=True)["n2i"]["config"]
        model = for_measurements(self.given or load(out.weights), task.geometry)
        return Fitted(model.passes, {"network_reason": self.reason, "recipe": recipe})

    def like(self, result: Destination) -> dict[str, Any]:
        return {"weights": result.weights.resolve(), "network": "auto"}

    def _train(self, task: Task) -> Path:
        from n2i.volumes.learning import learn  # only training needs Lightning

        if self.network == "slice":
            near = self.geometry.planar_rows
            task = task._replace(slices=[index for index in task.slices if index in near] or near)
        return learn(task, self.network, self.options)


def for_measurements(model: Model, geometry: VolumeGeometry) -> Model:
    """The model, held to what a measured scan can show, whatever it was trained on."""
    model.options = replace(model.options, weighting="exact", constrained=True)
    if model.sees_volumes:
        voxels = geometry.rows * math.prod(geometry.image_shape[1:])
        passes: Any = next((passes for most, passes in SYMMETRIES if voxels <= most), 1)
        model.options = replace(model.options, symmetries=passes)
    return model


def _choice(options: Options, geometry: VolumeGeometry, given: Model | None) -> tuple[str, str]:
    """A network, and the reason for it."""
    if given:
        network = "volume" if given.sees_volumes else "slice"
        if options.network not in ("auto", network):
            raise InputError(
                f"{options.weights}: these are weights of the {network} network, but --network is "
                f"{options.network}. Leave one of them out."
            )
        return network, "its weights are given"
    if options.network != "auto":
        return options.network, "--network asks for it"
    if geometry.rows < LEAST_ROWS:
        return "slice", f"the scan has fewer than {LEAST_ROWS} rows"
    if not geometry.separable:
        return "volume", "a cone's rays cross many slices"
    span = min(2 * math.pi, float(np.ptp(geometry.angles)))
    if (geometry.views - 1) * math.pi < SPARSE * geometry.detectors * span:
        return "slice", "the views are sparse, and that network has the projector in its loop"
    return "volume", f"the scan has {geometry.rows} rows to learn from, and enough views"


METHOD = NetworkFitter
