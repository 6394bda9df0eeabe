"""One scan's stages. Each leaves its result in the folder, and is skipped if that is there."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from n2i.data.measured import evenly_spaced
from n2i.limits import GB, VALUE_BYTES
from n2i.passes.engine import Array, Engine, Method
from n2i.passes.planning import Budget
from n2i.passes.progress import Progress, SilentProgress
from n2i.passes.regions import Region
from n2i.passes.transform import LazyScan
from n2i.physics.backends import fastest
from n2i.physics.coverage import coverage_warning
from n2i.report.scan_page import write_scan_page
from n2i.scans import Scan
from n2i.scans.working import working_scan
from n2i.training.runs.folder import versions
from n2i.volumes import recipe
from n2i.volumes.extents import sample_box, value_window
from n2i.volumes.fitting import Task, choose
from n2i.volumes.methods.fbp import fbp, fbp_as_asked
from n2i.volumes.open_ended import FINISHING, OpenEnded
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.formats import open_store
from n2i.volumes.output.options import AUTO
from n2i.volumes.output.request import Request
from n2i.volumes.output.stores import Store
from n2i.volumes.output.voxels import Voxels, box_text, parse_box
from n2i.volumes.preview import coarse_volume
from n2i.volumes.processes import Processes
from n2i.volumes.result import Reconstruction
from n2i.volumes.scan_report import bare_report, findings_of, report_on
from n2i.volumes.writing import Cutout, Writer, WriterWithFBP

SURVEYED = 3  # slices in full, beside the densest, for the window
DENOISED = 0.7  # σ of the Gaussian under which an FBP has about the range of a denoised result
MUCH_CLIPPED = 0.005  # of the voxels, above the window. Below it, a user may mean to clip the air's noise


class ScanJob:
    """The first process calls `claim`, and then all call `run`.

    Args:
        given: The user's keywords.
        shared: Those that a batch adds to them.
    """

    def __init__(
        self,
        scan: Scan,
        given: dict[str, Any],
        shared: dict[str, Any],
        out: Destination,
        processes: Processes,
        progress: Progress,
    ) -> None:
        self.scan, self.given, self.shared, self.out = scan, given, shared, out
        self.processes, self.progress = processes, progress
        self.options = options = Options.of(given | shared)
        self.geometry = scan.stacked_geometry
        self.fitter = fitter = choose(options, self.geometry)
        self.slices = (
            list(fitter.default_slices) if options.slices is None else scan.select(str(options.slices))
        )
        self.shape = list(self.geometry.image_shape[1:])
        coverage = coverage_warning(fitter.taken(self.geometry), self.slices)
        self.warnings = [*scan.warnings, *fitter.warnings(self.slices), *filter(None, [coverage])]
        fastest(fitter.taken(self.geometry), processes.device, options.backend)  # refuses before the work
        asked = options.request() | fitter.request | scan.settings | self._asked_output()
        self.request = Request.of(scan, asked, options.weights, options.method)

    def sharing(self, more: dict[str, Any]) -> "ScanJob":
        return ScanJob(self.scan, self.given, self.shared | more, self.out, self.processes, self.progress)

    @property
    def open_choices(self) -> list[str]:
        """Which of the box and the window are left to `survey`."""
        return [key for key in ("box", "window") if key not in self.request.settings]

    def survey(self) -> dict[str, Any]:
        """Those, for settings.yaml. They come from an FBP, so that they are known before the long work."""
        if not self.open_choices:
            return {}
        box, slices = parse_box(self.request.settings.get("box"), self.shape), self.slices
        seen = evenly_spaced(slices, SURVEYED)
        rows, coarse = range(0), np.empty(0, np.float32)
        if len(slices) > SURVEYED:
            rows, coarse = coarse_volume(self._working, self.scan.geometry)
        if near := [place for place, row in enumerate(rows) if slices[0] <= row <= slices[-1]]:
            densest = rows[max(near, key=lambda place: np.percentile(coarse[place], 99.9))]
            seen = sorted({*seen, min(slices, key=lambda index: abs(index - densest))})
        if "box" in self.open_choices and not self.scan.truncated:
            images = coarse[near[0] : near[-1] + 1] if near else self._fbp(seen, box)
            box = sample_box(images, self.geometry.swept, box)
        found: dict[str, Any] = {"box": box_text(box)}
        if "window" in self.open_choices:
            width = 0 if self.options.method == "fbp" or self.options.with_fbp else DENOISED
            found["window"] = value_window(gaussian_filter(self._fbp(seen, box), (0, width, width)))
        return {key: found[key] for key in self.open_choices}

    def disk_bytes(self, chosen: dict[str, Any]) -> float:
        stores = self._stores(self.request.settings | self._described() | chosen)
        scratch = VALUE_BYTES * len(self.slices) * np.prod(self.shape, dtype=float) * len(stores[1:])
        return sum(store.disk_bytes for store in stores) + scratch

    def check(self) -> None:
        self.out.check(self.request)

    def claim(self) -> None:
        self.claim_for(self.request, self.survey)
        for store in self._stores(self.out.read()):
            store.prepare()

    def claim_for(
        self, request: Request, survey: Callable[[], dict[str, Any]], volumes: int = 1
    ) -> dict[str, Any]:
        """Take the folder, with room for so many volumes. Returns the open choices, as first made there."""
        overwrite = self.options.overwrite
        earlier = {} if overwrite else self.out.read()
        if earlier:
            self.out.check_resumable(request)  # before the survey
        chosen = {key: earlier.get(key) for key in self.open_choices}
        chosen = chosen if all(chosen.values()) else survey()
        if self.out.claim(request, volumes * self.disk_bytes(chosen), overwrite):
            self.progress.say(f"Going on with the unfinished reconstruction in {self.out.folder}.")
        self.out.update(self._described() | chosen)
        if "box" in chosen:
            found = (
                "The sample is wider than the detector, so it gets all of"
                if self.scan.truncated
                else "The sample lies within"
            )
            self.progress.say(f"{found} --box {chosen['box']}.")
        return chosen

    def announce(self) -> None:
        rows = len(self.geometry.all_slices)
        which = f"{len(self.slices)} of its {rows} slices" if rows > 1 else "its one slice"
        self.progress.say(f"{self.scan.format}. Reconstructing {which}.")
        if self.fitter.sentence:
            self.progress.say(self.fitter.sentence)

    def fit(self) -> tuple[Method, Task]:
        """Once it returns, other scans can take the weights or the α from this one's folder."""
        return self._fitted

    def run(self) -> Reconstruction:
        (method, task), processes, working = self.fit(), self.processes, self._working
        settings = processes.from_first(self.out.read() if processes.is_first else {})
        store, *others = self._stores(settings)
        # A run goes on with the back end that it was given, whether or not the flag is repeated.
        asked = self.options.backend if settings.get("finished") else settings.get("backend", "auto")
        backend = fastest(task.geometry, processes.device, asked)
        scan = LazyScan.of(
            working.sinograms, task.geometry, working.weights, processes.device, backend=backend
        )
        cutout = Cutout.of(store.grid.box, self.geometry, task.geometry, self.options.mask)
        is_plain = fbp_as_asked(self.options) is fbp
        writer = WriterWithFBP(store, cutout, others[0], []) if others and is_plain else Writer(store, cutout)
        writer.fill(task.engine, method, scan)
        for other in others:
            Writer(other, cutout).fill(task.engine, fbp_as_asked(self.options), scan)
        if processes.is_first:
            with OpenEnded(self.progress, FINISHING) as finishing:
                for each in (store, *others):
                    with finishing.loops():
                        each.finish()
                self._finish(Writer(store, cutout), method, scan, task, finishing)
        return processes.from_first(Reconstruction.of(self.out) if processes.is_first else None)  # type: ignore[return-value]

    @cached_property
    def _working(self) -> Scan:
        return working_scan(self.scan)

    @cached_property
    def _fitted(self) -> tuple[Method, Task]:
        self.request = self.request.agreed(self.processes.from_first)
        processes, working = self.processes, self._working
        geometry = self.fitter.taken(working.stacked_geometry)
        engine = Engine(
            processes.budget(), processes.device, self.progress, processes, self.out.scratch, self.check
        )
        task = Task(working.sinograms, geometry, self.slices, engine, processes, self.out)
        method, fitted = self.fitter.fit(task)
        if processes.is_first:
            self.check()
            self.out.update(fitted | {"fitted": True})
        return method, task

    def _asked_output(self) -> dict[str, Any]:
        """What is left out is for the run to choose."""
        options = self.options
        asked: dict[str, Any] = {"slices": self.slices, "auto_box": options.box == AUTO}
        asked["with_fbp"] = options.with_fbp and options.method != "fbp"
        if options.box != AUTO:
            asked["box"] = options.box and box_text(parse_box(str(options.box), self.shape))
        if not options.finds_window:
            asked["window"] = None if options.dtype == "float32" else options.window
        return asked

    def _described(self) -> dict[str, Any]:
        """What settings.yaml says of the stores and the recipe, beside the request."""
        grid = Voxels(self.slices, (), self.scan.geometry.pixel_size, self.scan.row_spacing, self.scan.unit)
        given = recipe.recorded(self.given)
        return {"image_shape": self.shape, "voxel_size": list(grid.voxel), "unit": grid.unit, "given": given}

    def _stores(self, settings: dict[str, Any]) -> list[Store]:
        kinds = [False, True] if settings["with_fbp"] else [False]
        return [open_store(self.out.folder, settings, check=self.check, is_fbp=is_fbp) for is_fbp in kinds]

    def _fbp(self, slices: list[int], box: Region) -> Array:
        working, engine = self._working, Engine(Budget(self.options.memory_bytes), progress=SilentProgress())
        scan = LazyScan.of(working.sinograms, working.stacked_geometry, working.weights)
        cutout = Cutout.of(box, self.geometry, scan.A.geometry, self.options.mask)
        method = fbp_as_asked(self.options) if self.options.method == "fbp" else fbp
        return cutout.volume(engine, method, scan, slices)

    def _finish(
        self, writer: Writer, method: Method, scan: LazyScan, task: Task, finishing: OpenEnded
    ) -> None:
        settings: dict[str, Any] = {"recipe": None} | self.out.read()
        settings |= {"memory": self.options.memory_bytes / GB, "versions": versions()}
        settings["clipped"] = settings.get("clipped") or writer.store.clipped()
        if (above := (settings["clipped"] or {}).get("above", 0)) > MUCH_CLIPPED:
            self.warnings.append(f"{above:.1%} of the voxels lie above the window. Give a wider --window.")
            self.progress.warn(self.warnings[-1])
        command = recipe.command(self.scan.path, self.out.folder, recipe.checked(self.given | self.shared))
        report = bare_report(self.scan, writer.store, settings, self.warnings, command)
        if self.options.report:
            self.progress.say("Writing the report.")
            report = report_on(report, writer, scan, method, task, finishing)
            write_scan_page(self.out.report, report)
        findings = findings_of(report) | {"warnings": self.warnings, "backend": scan.A.backend}
        geometries = {"calibrated_geometry": self.scan.geometry.to_dict()}
        if not task.geometry.separable:
            geometries["volume_geometry"] = self.scan.volume_geometry.to_dict()
        self.out.finish(self.request, settings | findings | geometries)
