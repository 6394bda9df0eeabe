"""A network, trained on the scan itself unless its weights are given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from n2i.errors import InputError
from n2i.networks import VolumePrimalDual, VolumeUNet
from n2i.physics.geometry import VolumeGeometry
from n2i.training.loading import export_weights, load, locate, read_checkpoint
from n2i.training.model import Model
from n2i.volumes.fitting import Fitted, Fitter, Task
from n2i.volumes.open_ended import choosing
from n2i.volumes.options import Options
from n2i.volumes.selection import Selection
from n2i.volumes.thinning import thinned, thinning, too_large

FEW_SLICES = 8  # a scan with fewer has its own weights, and teaches so little that TV may beat them
SHARES = (0, 0.65, 0.85, 1)  # of the change by training: a part has most of its gain, and less of its noise
SPARSE = 0.2  # views in a half turn, for each column: below it, the projector in the loop is tried
SYMMETRIES = ((2**23, 8), (2**25, 2))  # up to so many voxels, a volume can afford so many passes
MAX_AVERAGED = 2**27  # voxels, up to which it gets as many as its weights ask for
ODD_END = (
    "With an odd count of slices, these weights can move the values in the last three by up to 9%. "
    "Without --weights they are right."
)


class NetworkFitter(Fitter):
    """The network is chosen by the whole scan, whichever of its slices are asked for."""

    def __init__(self, options: Options, geometry: VolumeGeometry) -> None:
        super().__init__(options, geometry)
        self.given = load(options.weights, trust=options.trust) if options.weights else None
        self.network, self.reason = _choice(options, geometry, self.given)
        if self.given and options.stages and isinstance(self.given.network, VolumePrimalDual):
            self.given.network.stages = options.stages
        self.request, self.is_thin = {"network": self.network}, len(geometry.all_slices) < FEW_SLICES
        self.sentence = f"Using the {self.network} network, since {self.reason}."
        if self.network == "slice" and not geometry.planar_rows:
            raise InputError(
                "The slice network takes each detector row for a slice, and on this trajectory none is. Use "
                "the volume network: leave out --network, and give no weights or 'general'."
            )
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
            source = locate(given) if given else self._adapted(task)
            if processes.is_first:
                task.engine.check()
                out.keep_weights(source)
            processes.wait()
        recipe = read_checkpoint(out.weights, trust=True)["n2i"]["config"]
        model = for_measurements(self.given or load(out.weights), task.geometry)
        if isinstance(model.network, VolumeUNet) and not model.network.mirror and _ends_odd(task):
            task.engine.progress.say(ODD_END)
        settings = {"network_reason": self.reason, "recipe": recipe, "stages_run": _stages(model)}
        return Fitted(model.passes, settings)

    def _adapted(self, task: Task) -> Path:
        """The weights that predict held-out views best, after training."""
        from n2i.volumes.learning import learn  # only training needs Lightning

        if self.network == "slice":
            near = self.geometry.planar_rows
            task = task._replace(slices=[index for index in task.slices if index in near] or near)
            return learn(task, locate("walnut"), self.options) or locate("walnut")
        processes, step = task.processes, task.processes.from_first(thinning(task))
        selection = Selection(thinned(task, step), bool(self.options.stages) or is_sparse(self.geometry))
        start = processes.from_first(self._start(task, selection) if processes.is_first else Path())
        if step > 1:
            task.engine.progress.warn(too_large(task, "The shipped weights are not trained"))
            return start
        trained = learn(task, start, self.options) or start
        return self._finished(task, selection, start, trained) if processes.is_first else trained

    def _start(self, task: Task, selection: Selection) -> Path:
        """The shipped weights that suit the scan, with the settings that do."""
        stages, start = self.options.stages, task.out.scratch / "start.ckpt"
        if start.exists():  # before an interruption
            return start
        has_begun = any(task.out.training.glob("checkpoints/*"))
        plain = "thin" if self.is_thin else "general"
        if not stages and (stages == 0 or has_begun or not is_sparse(self.geometry)):
            return locate(plain)
        iterative = self._iterative(task, selection, _network(plain))
        return _stored(task, start.name, locate("sparse"), iterative) if iterative else locate(plain)

    def _finished(self, task: Task, selection: Selection, start: Path, trained: Path) -> Path:
        """The weights as far along the way that training took as helps, held to what a volume can show."""
        say, network, is_thin = task.engine.progress.say, _network(start), self.is_thin
        if trained != start:  # few slices justify only the first share
            with choosing(task.engine.progress):
                share, network = selection.between(
                    network, _network(trained), SHARES[: 2 if is_thin else None]
                )
            if not share:
                say("Training did not help on held-out views, so it is undone.")
                trained = start
        is_open = is_thin and self.options.stages is None and not is_sparse(self.geometry)
        if is_open and (iterative := self._iterative(task, selection, network)):
            trained, network = locate("sparse"), iterative
        if is_thin and network.refines_fbp:
            selection.set_fidelity(network)
        if softening := selection.softening(network):
            say(f"Its edges overshoot, so they get a blur of σ = {math.sqrt(softening):.2f} voxels.")
            network.softening = softening
        return _stored(task, "finished.ckpt", trained, network)

    def _iterative(self, task: Task, selection: Selection, other: VolumeUNet) -> VolumePrimalDual | None:
        """The weights "sparse", tuned to the scan, unless the other network is better."""
        stages, say = self.options.stages, task.engine.progress.say
        say("Trying the projector in the loop on held-out views.")
        with choosing(task.engine.progress):
            network = selection.tuned(_network("sparse"), other, stages)
        if network is None:
            say("It gains nothing here, so the network only refines the FBP.")
            return None
        say(f"Running it with --stages {network.stages}, and {network.penalty:g} times the usual TV penalty.")
        return network


def for_measurements(model: Model, geometry: VolumeGeometry) -> Model:
    """The model, held to what a measured scan can show, whatever it was trained on."""
    model.options = replace(model.options, weighting="exact", constrained=True)
    if model.sees_volumes:
        voxels = len(geometry.all_slices) * math.prod(geometry.image_shape[1:])
        own = model.options.symmetries if voxels <= MAX_AVERAGED else 1
        passes: Any = next((passes for most, passes in SYMMETRIES if voxels <= most), own)
        model.options = replace(model.options, symmetries=passes)
    return model


def is_sparse(geometry: VolumeGeometry) -> bool:
    """Whether much of the spectrum is missing, between the views or in a cone about the axis."""
    span = min(2 * math.pi, float(np.ptp(geometry.angles)))
    views = len(geometry.rays_at(len(geometry.all_slices) // 2).views)
    views *= 1 if views == geometry.views else 2  # those are only the views that have it mid-detector
    return bool(geometry.missing_cone) or (views - 1) * math.pi < SPARSE * geometry.detectors * span


def _ends_odd(task: Task) -> bool:
    slices = task.geometry.all_slices
    return len(slices) % 2 == 1 and max(task.slices) >= slices.stop - 3


def _network(weights: str | Path) -> Any:
    network: Any = load(weights).network
    network.mirror = True
    return network


def _stored(task: Task, name: str, like: Path, network: Any) -> Path:
    """A copy of a checkpoint with another network, among the scratch files."""
    task.engine.check()
    task.out.scratch.mkdir(parents=True, exist_ok=True)
    export_weights(like, task.out.scratch / name, network)
    return task.out.scratch / name


def _stages(model: Model) -> int:
    return model.network.stages if isinstance(model.network, VolumePrimalDual) else 0


def _choice(options: Options, geometry: VolumeGeometry, given: Model | None) -> tuple[str, str]:
    """A network, and the reason for it."""
    if options.stages is not None and options.network == "slice":
        raise InputError(
            "--stages belongs to the volume network, but --network is slice. Leave one of them out."
        )
    if given:
        network = "volume" if given.sees_volumes else "slice"
        if options.network not in ("auto", network):
            raise InputError(
                f"{options.weights}: these are weights of the {network} network, but --network is "
                f"{options.network}. Leave one of them out."
            )
        if options.stages is not None and bool(options.stages) != bool(_stages(given)):
            raise InputError(
                f"{options.weights}: these weights cannot run with --stages {options.stages}. Leave that "
                f"out, or use --weights {'sparse' if options.stages else 'general'}."
            )
        return network, "its weights are given"
    if options.network != "auto":
        return options.network, "--network asks for it"
    if options.stages is not None:
        return "volume", "--stages asks for it"
    if is_sparse(geometry):
        cause = "laminography leaves a cone unmeasured" if geometry.missing_cone else "the views are sparse"
        return "volume", f"{cause}, and it can have the projector in its loop"
    return "volume", "it is the default"


METHOD = NetworkFitter
