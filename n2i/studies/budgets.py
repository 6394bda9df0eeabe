"""How much of the paper's study runs, for how long, and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass

from n2i.studies.grid import Job

PAPERS_NETWORKS = ("unet_min", "lpd_min", "unet_max", "lpd_max")
OBJECTIVES = (
    "Noise2Inverse", "Sparse2Inverse", "HeldOutViews", "Rescan", "Noisier2Inverse", "Equivariance2Inverse",
    "Supervised",
)  # fmt: skip


@dataclass(frozen=True)
class StudyBudget:
    steps: dict[str, int]  # by experiment; "studies/" before the name for its shorter runs in the studies
    objective_seconds: int  # of training, for each of the objectives compared
    every: int  # of the slices to download
    flags: tuple[str, ...] = ()
    relative_cost: float = 1.0
    table_only: bool = False  # the paper's four networks at equal steps, and none of the studies
    limit_objectives: Sequence[str] = OBJECTIVES  # that are tried on short arcs and blurred views


def _steps(main: tuple[int, ...], studies: tuple[int, ...]) -> dict[str, int]:
    names = ("unet_min", "lpd_min", "best", "unet_max", "lpd_max")
    steps = dict(zip(names, main, strict=True))
    steps |= {f"studies/{name}": count for name, count in zip(names[:3], studies, strict=True)}
    return steps | {"unet_supervised": steps["unet_min"], "lpd_supervised": steps["lpd_min"]}


BUDGETS = {
    "table": StudyBudget(
        dict.fromkeys(PAPERS_NETWORKS, 6000), objective_seconds=0, every=50, table_only=True
    ),
    "paper": StudyBudget(_steps((50_000,) * 5, (50_000,) * 3), objective_seconds=1800, every=1),
    "cpu": StudyBudget(_steps((1500, 700, 3000, 150, 50), (400, 150, 160)), objective_seconds=50, every=50),
    "smoke": StudyBudget(
        _steps((60, 30, 60, 10, 4), (10, 6, 10)),
        objective_seconds=2,
        every=125,
        flags=("--data.image_size=48", "--data.detectors=96"),
        relative_cost=0.12,
        limit_objectives=("Noise2Inverse", "HeldOutViews"),
    ),
}
# Seconds on one core for a training step, and for a test of 17 slices. They only serve to estimate.
COSTS = {
    "unet_min": (0.1, 10), "unet_max": (3, 80), "lpd_min": (0.6, 25), "lpd_max": (1.8, 45),
    "unet_supervised": (0.1, 5), "lpd_supervised": (0.8, 12), "best": (0.5, 20),
    "fbp": (0, 10), "fbp_tuned": (0, 12), "tv": (0, 20), "tv_u": (0, 120), "tv_i": (0, 20),
}  # fmt: skip


def core_seconds(job: Job, budget: StudyBudget) -> float:
    step, test = COSTS[str(job.config)]
    return ((job.steps or 0) * step + test) * budget.relative_cost + job.seconds + 3
