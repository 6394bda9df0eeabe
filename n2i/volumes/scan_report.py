"""Gathering what a scan's report shows, at a small part of the cost of its slices."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from n2i.data.measured import evenly_spaced
from n2i.evaluation.stored import read_rows
from n2i.passes.engine import Engine, Method
from n2i.passes.transform import LazyScan
from n2i.report.cuts import Cuts
from n2i.report.pictures import binned
from n2i.report.scan_page import Band, ScanReport
from n2i.scans import Scan
from n2i.ticks import ticking
from n2i.volumes.fitting import Task
from n2i.volumes.methods.fbp import fbp
from n2i.volumes.open_ended import OpenEnded
from n2i.volumes.output.stores import Store, in_layers
from n2i.volumes.thinning import thinning, too_large
from n2i.volumes.writing import Writer

EXAMPLES = 3
LEAST_HEIGHT = 4  # slices, for a cut along the axis
CUT_VOXELS = 2**28  # are read for the cuts, at most: all of 640³, and every fourth slice of 1024³
COARSE_VOXELS = 2**21  # are in the page, for the cuts away from the middle: 128³, in 5.6 MB
BAND_VOXELS = 2**22  # of FBP, to compare with along the axis: 64 slices of 256³, and 16 of 1024³
LEAST_BAND = 16
TRIAL_BYTES = 24  # for each voxel that the judged slices' rays cross


def bare_report(
    scan: Scan, store: Store, settings: dict[str, Any], warnings: Sequence[str], command: str
) -> ScanReport:
    """What is known without a look at the slices."""
    return ScanReport(
        title=str(scan.path),
        method=settings["method"],
        steps=list(scan.steps),
        warnings=warnings,
        residuals=scan.residuals,
        scan_is_doubtful=bool(scan.warnings),
        settings={
            key: value for key, value in settings.items() if key not in ("finished", "fitted", "in_batch")
        },
        slices_written=len(store.grid.slices),
        voxel=store.grid.voxel,
        unit=store.grid.unit,
        command=command,
    )


def report_on(
    report: ScanReport, writer: Writer, lazy: LazyScan, method: Method, task: Task, finishing: OpenEnded
) -> ScanReport:
    """`lazy` is the scan as the method took it."""
    store = writer.store
    slices, stack = store.grid.slices, _even_stack(store.grid.slices)
    with finishing.loops():
        report = replace(report, cuts=_cuts(store, stack))
    if report.method == "fbp":
        images = [(index, store.read([index])[0]) for index in evenly_spaced(slices, EXAMPLES)]
        return replace(report, examples=[(index, image, image) for index, image in images])
    engine = Engine(task.engine.budget, task.engine.device, finishing)  # of this process alone
    findings = _comparison(writer, stack, lazy, engine)
    if thinning(task) > 1:
        findings["warnings"] = [*report.warnings, too_large(task, "It was not checked on held-out views")]
    else:
        with finishing.loops():
            findings |= _trial(method, store, lazy, task, engine, report.settings)
    return replace(report, **findings, curve=read_rows(task.out.training / "logs/metrics.csv"))


def findings_of(report: ScanReport) -> dict[str, Any]:
    """For settings.yaml."""
    if report.method != "fbp" and not report.cuts:
        return {"verdict": "The result was not checked. --no-report leaves out the comparison with FBP."}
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
    for step, steps in itertools.groupby(np.diff(slices).tolist()):
        count = len(list(steps))
        longest = max(longest, range(slices[start], slices[start + count] + 1, step), key=len)
        start += count
    return longest


def _cuts(store: Store, stack: range) -> Cuts:
    (_, rows, columns), index = store.grid.shape, stack[len(stack) // 2]
    read = stack[:: math.ceil(len(stack) * rows * columns / CUT_VOXELS)]
    binning, kept = _coarsening(read, rows, columns)
    front, side, coarse = [], [], []
    for layer in ticking(in_layers(stack, store.layer)):  # each is read once
        if wanted := [number for number in layer if number in read]:
            slab = store.read(layer)
            for number, image in ((number, slab[layer.index(number)]) for number in wanted):
                front.append(image[rows // 2].copy())
                side.append(image[:, columns // 2].copy())
                coarse += [binned(image, binning).astype(np.float32)] if number in kept else []
    fronts, sides = (np.stack(front), np.stack(side)) if len(stack) >= LEAST_HEIGHT else (None, None)
    across, aspect = store.read([index])[0], _aspect(store, read)
    return Cuts(index, across, read, fronts, sides, aspect, store.grid.box, np.stack(coarse), kept)


def _coarsening(slices: range, rows: int, columns: int) -> tuple[int, range]:
    """The least binning, and the slices that go with it, at which a volume fits in the page."""
    for binning in itertools.count(1):
        kept = slices[:: max(1, min(binning // slices.step, len(slices) // LEAST_BAND))]
        if len(kept) * max(1, rows // binning) * max(1, columns // binning) <= COARSE_VOXELS:
            break
    return binning, kept


def _comparison(writer: Writer, stack: range, scan: LazyScan, engine: Engine) -> dict[str, Any]:
    """The result beside FBP. In a cone, only the middle: a slice far from it needs many detector rows."""
    store, cutout, geometry = writer.store, writer.cutout, scan.A.geometry
    _, rows, columns = store.grid.shape
    height, row = max(LEAST_BAND, BAND_VOXELS // (rows * columns)), rows // 2
    band = stack[max(0, (len(stack) - height) // 2) :][:height] if len(stack) >= LEAST_HEIGHT else range(0)
    shown = evenly_spaced(store.grid.slices, EXAMPLES) if geometry.separable else evenly_spaced(stack, 1)
    made = shown if geometry.has_local_fbp else sorted({*band, *shown})  # then any part costs as much as all
    images = dict(zip(made, cutout.volume(engine, fbp, scan, made), strict=True))
    findings: dict[str, Any] = {"examples": [(at, images[at], store.read([at])[0]) for at in shown]}
    if band:
        if geometry.has_local_fbp:
            before = cutout.row(row).volume(engine, fbp, scan, band)[:, 0]
        else:
            before = np.stack([images[at][row] for at in band])
        after = store.read(band)[:, row].copy()
        findings["band"] = Band(band, before, after, _aspect(store, band), store.grid.box[0][row])
    return findings


def _trial(
    method: Method, store: Store, scan: LazyScan, task: Task, engine: Engine, settings: Mapping[str, Any]
) -> dict[str, Any]:
    from n2i.evaluation.held_out import judged_slices  # FBP's report needs none of what these import
    from n2i.volumes.trial import Trial

    geometry = scan.A.geometry
    judged = judged_slices(task.sinograms, geometry, task.slices, engine.budget.free / TRIAL_BYTES)
    is_unchanged = not (settings["box"] or settings["mask"] or settings["window"])
    written = store.read(judged) if is_unchanged and set(judged) <= set(task.slices) else None
    iterates = settings["method"] == "tv" or bool(settings.get("stages_run"))
    trial = Trial(method, scan, task.sinograms, judged, engine, written, iterates)
    findings = {"judgement": trial.judgement, "recoveries": trial.recoveries(), "halves": trial.halves()}
    return findings | {"judged": judged}


def _aspect(store: Store, slices: range) -> float:
    """The height of a pixel of a cut through those slices, over its width."""
    return store.grid.slice_spacing * slices.step / store.grid.pixel_size
