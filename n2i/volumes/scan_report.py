"""Gathering what a scan's report shows, at a small part of the cost of its slices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from n2i.data.measured import evenly_spaced
from n2i.evaluation.stored import read_rows
from n2i.passes.engine import Engine, Method
from n2i.passes.progress import SilentProgress
from n2i.passes.transform import LazyScan
from n2i.report.scan_page import Band, Cuts, ScanReport
from n2i.scans import Scan
from n2i.scans.working import fit_to
from n2i.volumes.fitting import Task
from n2i.volumes.methods.fbp import fbp
from n2i.volumes.output.stores import Store

EXAMPLES = 3
LEAST_HEIGHT = 4  # slices, for a cut along the axis
CUT_VOXELS = 2**28  # are read for the cuts, at most: all of 640³, and every fourth slice of 1024³
BAND_VOXELS = 2**22  # of FBP, to compare with along the axis: 64 slices of 256³, and 16 of 1024³
LEAST_BAND = 16
TRIAL_BYTES = 24  # for each voxel that the judged slices' rays cross


def report_on(
    scan: Scan,
    store: Store,
    lazy: LazyScan,
    method: Method,
    task: Task,
    settings: dict[str, Any],
    warnings: Sequence[str],
) -> ScanReport:
    """`lazy` is the scan as the method took it."""
    slices, stack = store.grid.slices, _even_stack(store.grid.slices)
    cuts = _cuts(store, stack) if len(stack) >= LEAST_HEIGHT else None
    report = ScanReport(
        title=str(scan.path),
        method=settings["method"],
        steps=list(scan.steps),
        warnings=warnings,
        settings={key: value for key, value in settings.items() if key != "finished"},
        slices_written=len(slices),
        cuts=cuts,
        voxel=store.grid.voxel,
        unit=store.grid.unit,
    )
    if report.method == "fbp":
        images = [(index, store.read([index])[0]) for index in evenly_spaced(slices, EXAMPLES)]
        return replace(report, examples=[(index, image, image) for index, image in images])
    engine = Engine(task.engine.budget, task.engine.device, SilentProgress())  # of this process alone
    findings = _comparison(store, stack, lazy, engine) | _trial(method, store, lazy, task, engine)
    return replace(report, **findings, curve=read_rows(task.out.training / "logs/metrics.csv"))


def findings_of(report: ScanReport) -> dict[str, Any]:
    """For settings.yaml."""
    findings: dict[str, Any] = {"view_errors": {}, "verdict": str(report.verdict)}
    if judgement := report.judgement:
        findings |= {
            "view_errors": judgement.errors,
            "exposure_factor": judgement.exposure_factor,
            "material_exposure_factors": judgement.material_factors,
            "judged_slices": list(report.judged),
            "resolution": report.resolutions,
        }
    return findings | {"planted_features": [recovery._asdict() for recovery in report.recoveries]}


def _even_stack(slices: Sequence[int]) -> range:
    """The longest run of evenly spaced slices."""
    longest, start = range(slices[0], slices[0] + 1), 0
    for step, steps in groupby(np.diff(slices).tolist()):
        count = len(list(steps))
        longest = max(longest, range(slices[start], slices[start + count] + 1, step), key=len)
        start += count
    return longest


def _cuts(store: Store, stack: range) -> Cuts:
    skip, middle = math.ceil(len(stack) * store.grid.size**2 / CUT_VOXELS), store.grid.size // 2
    front, side = np.empty((2, len(stack[::skip]), store.grid.size), np.float32)
    height = store.layer * skip  # a layer is read once
    for start in range(0, len(stack), height):
        slab = store.read(stack[start : start + height - skip + 1])[::skip]
        places = slice(start // skip, start // skip + len(slab))
        front[places], side[places] = slab[:, middle], slab[:, :, middle]
    index = stack[len(stack) // 2]
    return Cuts(index, store.read([index])[0], stack[::skip], front, side, _aspect(store, stack[::skip]))


def _comparison(store: Store, stack: range, scan: LazyScan, engine: Engine) -> dict[str, Any]:
    """The result beside FBP. In a cone, only the middle: a slice far from it needs many detector rows."""
    size, box = store.grid.size, scan.A.middle(store.grid.size)
    height = max(LEAST_BAND, BAND_VOXELS // size**2)
    band = stack[max(0, (len(stack) - height) // 2) :][:height] if len(stack) >= LEAST_HEIGHT else range(0)
    shown = (
        evenly_spaced(store.grid.slices, EXAMPLES) if scan.A.geometry.separable else evenly_spaced(stack, 1)
    )
    made = sorted({*band, *shown})
    images = dict(zip(made, fit_to(engine.volume(fbp, scan, made, box), size), strict=True))
    findings: dict[str, Any] = {"examples": [(at, images[at].copy(), store.read([at])[0]) for at in shown]}
    if band:
        before, after = (
            np.stack([images[at][size // 2] for at in band]),
            store.read(band)[:, size // 2].copy(),
        )
        findings["band"] = Band(band, before, after, _aspect(store, band))
    return findings


def _trial(method: Method, store: Store, scan: LazyScan, task: Task, engine: Engine) -> dict[str, Any]:
    from n2i.evaluation.held_out import judged_slices  # FBP's report needs none of what these import
    from n2i.volumes.trial import Trial

    geometry = scan.A.geometry
    judged = judged_slices(task.sinograms, geometry, task.slices, engine.budget.free / TRIAL_BYTES)
    written = store.read(judged) if set(judged) <= set(task.slices) else None
    trial = Trial(method, scan, task.sinograms, judged, engine, written)
    findings = {"judgement": trial.judgement, "recoveries": trial.recoveries(), "halves": trial.halves()}
    return findings | {"judged": judged}


def _aspect(store: Store, slices: range) -> float:
    """The height of a pixel of a cut through those slices, over its width."""
    return store.grid.slice_spacing * slices.step / store.grid.pixel_size
