"""Total variation, with an α that held-out views choose."""

from functools import partial

from torch import Tensor

from n2i.baselines import TV, choose_alpha
from n2i.baselines.tv_passes import total_variation
from n2i.data.measured import measured_columns
from n2i.evaluation.held_out import KeptViews
from n2i.objectives.faults import trusted_circle
from n2i.passes import Engine, LazyArray, LazyScan
from n2i.passes.transform import Reconstructed
from n2i.physics.transform import quickest
from n2i.volumes.fitting import Fitted, Fitter, Task
from n2i.volumes.open_ended import choosing
from n2i.volumes.thinning import thinned, thinning

ALPHA_ROWS = 8  # enough that most of them have neighbours along the axis
ALPHA_VIEWS = slice(2, None, 5)  # of those seen, since the views kept out judge the result
TOLERANCE = 1e-3  # a finer one changes nothing that can be seen
SLICE_BYTES = 80  # for each pixel or ray


class TVFitter(Fitter):
    def fit(self, task: Task) -> Fitted:
        geometry, earlier = task.geometry, task.processes.from_first(task.out.read())
        # An unfinished result of format 1 has its slices solved one by one.
        along_axis = not geometry.separable or (geometry.rows > 1 and earlier.get("along_axis", True))
        alpha = self.options.alpha or earlier.get("alpha")
        if not alpha and task.processes.is_first:
            alpha = self._alpha(thinned(task, thinning(task)), along_axis)
        alpha = float(task.processes.from_first(alpha or 0))
        as_one = along_axis or geometry.rows == 1
        solve = partial(total_variation, watched=_watched(task)) if as_one else _by_slice
        method = partial(solve, alpha=alpha, tolerance=TOLERANCE)
        return Fitted(method, {"alpha": alpha, "along_axis": along_axis})

    def _alpha(self, task: Task, along_axis: bool) -> float:
        task.engine.progress.say("Choosing TV's α on held-out views.")
        views = KeptViews(task.sinograms, task.geometry, task.slices, ALPHA_ROWS if along_axis else 1)
        A = quickest(views.A, task.engine.device)
        A = A if along_axis else A.replace(geometry=task.geometry.plane)
        y, watched = (x.to(task.engine.device) for x in (views.y[:, views.seen], _watched(task)))
        with choosing(task.engine.progress):
            return choose_alpha(y, A[views.seen], ALPHA_VIEWS, watched=watched)


def _watched(task: Task) -> Tensor:
    return trusted_circle(task.geometry, measured_columns(task.sinograms))


def _by_slice(scan: LazyScan, engine: Engine, alpha: float, tolerance: float) -> LazyArray:
    tv = TV(alpha, tolerance)
    return Reconstructed(lambda y, A: tv(y, A.replace(geometry=A.geometry.plane)), scan, SLICE_BYTES)


METHOD = TVFitter
