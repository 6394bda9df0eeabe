"""One scan's stages. Each leaves its result in the folder, and is skipped if that is there."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from n2i.limits import GB
from n2i.passes.engine import Array, Engine, Method
from n2i.passes.progress import Progress
from n2i.passes.transform import LazyScan
from n2i.physics.coverage import coverage_warning
from n2i.report.scan_page import write_scan_page
from n2i.scans import Scan
from n2i.scans.working import fit_to, working_scan
from n2i.training.runs.folder import versions
from n2i.volumes.fitting import Task, choose
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.request import Request
from n2i.volumes.output.stores import Store, TiffStore, Voxels
from n2i.volumes.output.zarr_store import ZarrStore
from n2i.volumes.processes import Processes
from n2i.volumes.scan_report import findings_of, report_on


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct_scan` wrote.

    Attributes:
        slices: The folder of TIFFs, or the OME-Zarr. Of a dynamic scan, the folder of its times' folders.
        report: The page.
        verdict: Whether the method helped, in plain sentences.
        warnings: What may make the result wrong.
        settings: As in settings.yaml.
    """

    slices: Path
    report: Path
    verdict: str
    warnings: list[str]
    settings: dict[str, Any]

    @property
    def summary(self) -> str:
        return f"{self.verdict}\nSlices: {self.slices}\nReport: {self.report}"


class ScanJob:
    """The first process calls `claim`, and then all call `run`."""

    def __init__(
        self, scan: Scan, options: Options, out: Destination, processes: Processes, progress: Progress
    ) -> None:
        self.scan, self.options, self.out = scan, options, out
        self.processes, self.progress = processes, progress
        self.geometry = scan.volume_geometry.stacked(len(scan.sinograms), scan.row_spacing)
        self.fitter = fitter = choose(options, self.geometry)
        self.slices = (
            list(fitter.default_slices) if options.slices is None else scan.select(str(options.slices))
        )
        size, pixel_size = scan.geometry.image_size, scan.geometry.pixel_size
        grid = Voxels(self.slices, size, pixel_size, scan.row_spacing, scan.unit)
        self.store: Store = (ZarrStore if options.format == "zarr" else TiffStore)(
            out.folder, grid, self.check
        )
        coverage = coverage_warning(fitter.taken(self.geometry), self.slices)
        self.warnings = [*scan.warnings, *fitter.warnings(self.slices), *filter(None, [coverage])]
        asked = options.request() | fitter.request | scan.settings | {"slices": self.slices}
        self.request = Request.of(scan, asked, options.weights, options.method)

    def check(self) -> None:
        self.out.check(self.request)

    def claim(self) -> None:
        if self.out.claim(self.request, self.store.disk_bytes, self.options.overwrite):
            self.progress.say(f"Going on with the unfinished reconstruction in {self.out.folder}.")
        self.store.prepare()

    def announce(self) -> None:
        rows = len(self.scan.sinograms)
        which = f"{len(self.slices)} of its {rows} slices" if rows > 1 else "its one slice"
        self.progress.say(f"{self.scan.format}. Reconstructing {which}.")
        if self.fitter.sentence:
            self.progress.say(self.fitter.sentence)
        for text in self.warnings:
            self.progress.warn(text)

    def run(self) -> Reconstruction:
        self.request = self.request.agreed(self.processes.from_first)
        processes, working = self.processes, working_scan(self.scan)
        geometry = self.fitter.taken(working.volume_geometry.stacked(self.geometry.rows, working.row_spacing))
        engine = Engine(
            processes.budget(), processes.device, self.progress, processes, self.out.scratch, self.check
        )
        task = Task(working.sinograms, geometry, self.slices, engine, processes, self.out)
        method, fitted = self.fitter.fit(task)
        if processes.is_first:
            self.check()
            self.out.write(self.out.read() | fitted)
        scan = LazyScan.of(working.sinograms, geometry, working.weights, processes.device)
        engine.write(method, scan, self.slices, _Padded(self.store), scan.A.middle(self.store.grid.size))
        if processes.is_first:
            self._finish(method, scan, task)
        return self.result()

    def result(self) -> Reconstruction:
        settings = self.processes.from_first(self.out.read() if self.processes.is_first else {})
        return Reconstruction(
            self.store.path, self.out.report, settings["verdict"], settings["warnings"], settings
        )

    def _finish(self, method: Method, scan: LazyScan, task: Task) -> None:
        self.progress.say("Writing the report.")
        self.store.finish()
        settings = (
            {"recipe": None}
            | self.out.read()
            | {
                "memory": self.options.memory_bytes / GB,
                "voxel_size": [float(length) for length in self.store.grid.voxel],
                "unit": self.scan.unit,
                "versions": versions(),
            }
        )
        report = report_on(self.scan, self.store, scan, method, task, settings, self.warnings)
        write_scan_page(self.out.report, report)
        findings = findings_of(report) | {"warnings": self.warnings}
        geometries = {"calibrated_geometry": self.scan.geometry.to_dict()}
        if not task.geometry.separable:
            geometries["volume_geometry"] = self.scan.volume_geometry.to_dict()
        self.out.finish(self.request, settings | findings | geometries)


class _Padded:
    """A store, for slices that may be smaller than its own."""

    def __init__(self, store: Store) -> None:
        self.store, self.layer, self.missing = store, store.layer, store.missing

    def write(self, slices: Sequence[int], slab: Array) -> None:
        self.store.write(slices, fit_to(slab, self.store.grid.size))
