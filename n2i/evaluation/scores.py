"""A run's scores, with their uncertainty."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from n2i.evaluation.results import COSTS, StoredRun
from n2i.evaluation.stored import printable

CONFIDENCE = 0.95
SCORES = ("psnr", "ssim")


def half_interval(values: Sequence[float]) -> float | None:
    """Half the width of the confidence interval of the values' mean."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    quantile = stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2)
    return float(quantile * np.std(values, ddof=1) / math.sqrt(len(values)))


def best_run(runs: Sequence[StoredRun], key: str) -> StoredRun | None:
    scored = [run for run in runs if not math.isnan(run.metrics[key])]
    return max(scored, key=lambda run: run.metrics[key], default=None)


def summary(run: StoredRun, base: StoredRun | None) -> dict[str, Any]:
    """A run's scores and costs, with its PSNR against `base` where their slices pair up."""
    gaps: list[float] = []
    if base and base is not run and base.data == run.data and base.slices.keys() == run.slices.keys():
        gaps = [scores["psnr"] - base.slices[name]["psnr"] for name, scores in run.slices.items()]
    return {
        **{key: run.metrics[key] for key in SCORES},
        **{f"{key}_ci95": half_interval([scores[key] for scores in run.slices.values()]) for key in SCORES},
        "psnr_difference": sum(gaps) / len(gaps) if gaps else None,
        "psnr_difference_ci95": half_interval(gaps),
        **{key: run.metrics[key] for key in ("slices", "part", *COSTS, "uses_ground_truth", "data")},
        "setting": describe_setting(run) or None,
    }


def describe_setting(run: StoredRun) -> str:
    return ", ".join(
        printable(
            f"{'α' if key == 'alpha' else key} = {f'{value:.3g}' if isinstance(value, float) else value}"
        )
        for key, value in run.metrics["setting"].items()
    )
