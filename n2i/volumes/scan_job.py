"""One scan's stages. Each leaves its result in the folder, and is skipped if that is there."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from n2i.passes.progress import Progress
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.report.scan_page import verdict, write_scan_page
from n2i.scans import Scan
from n2i.scans.working import fit_to, working_scan
from n2i.training.runs.folder import versions
from n2i.volumes.methods import Filtered, Method, Regularised
from n2i.volumes.options import GB, Options, slices_text
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.request import Request
from n2i.volumes.output.stores import Store, TiffStore, Voxels
from n2i.volumes.output.zarr_store import ZarrStore
from n2i.volumes.processes import Processes
from n2i.volumes.scan_report import report_on
from n2i.volumes.slab_loop import SlabLoop, memory_warning
from n2i.volumes.slab_plan import share_of

if TYPE_CHECKING:
    from n2i.training.model import Model
    from n2i.volumes.fitting import Choice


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
        self.working = working_scan(scan)
        self.choice = self._choice() if options.method == "learned" else None
        is_cone = isinstance(scan.volume_geometry, ConeBeam)
        as_fans = is_cone and self.choice is not None and self.choice.network == "slice"
        self.as_cone = is_cone and not as_fans
        self.slices = (
            scan.default_slices
            if as_fans and options.slices is None
            else scan.select(slices_text(options.slices))
        )
        size, pixel_size = scan.geometry.image_size, scan.geometry.pixel_size
        grid = Voxels(self.slices, size, pixel_size, scan.row_spacing, scan.unit)
        self.store: Store = (ZarrStore if options.format == "zarr" else TiffStore)(
            out.folder, grid, self.check
        )
        coverage = (
            scan.cone_warning(self.slices) if as_fans else coverage_warning(scan.volume_geometry, self.slices)
        )
        self.warnings = [*scan.warnings, *filter(None, [coverage])]
        self.request = Request.of(scan, self._asked(), options.weights, options.method)

    def check(self) -> None:
        self.out.check(self.request)

    def _asked(self) -> dict[str, Any]:
        """All that decides the result. An interrupted run goes on only if none of it has changed."""
        options = self.options
        return {
            "method": options.method,
            **({"network": self.choice.network} if self.choice else {}),
            "weights": options.weights and os.fspath(options.weights),
            "minutes": float(options.minutes),
            "seed": int(options.seed),
            **({"alpha": float(options.alpha)} if options.alpha else {}),
            "output_format": options.format,
            **self.scan.settings,
            "slices": self.slices,
        }

    def claim(self) -> None:
        if self.out.claim(self.request, self.store.disk_bytes, self.options.overwrite):
            self.progress.say(f"Going on with the unfinished reconstruction in {self.out.folder}.")
        self.store.prepare()

    def announce(self) -> None:
        rows = len(self.scan.sinograms)
        which = f"{len(self.slices)} of its {rows} slices" if rows > 1 else "its one slice"
        self.progress.say(f"{self.scan.format}. Reconstructing {which}.")
        if self.choice:
            self.progress.say(self.choice.sentence)
        for text in self.warnings:
            self.progress.warn(text)

    def run(self) -> Reconstruction:
        self.request = self.request.agreed(self.processes.from_first)
        geometry = self.working.volume_geometry if self.as_cone else self.working.geometry
        loop = SlabLoop(self.working.sinograms, geometry, self.processes.budget(), self.processes.device)
        method = self._method(loop)
        self._write_slices(loop.cropped(method, self.store.grid.size), method)
        self.processes.wait()
        if self.processes.is_first:
            self._finish(loop, method)
        return self.result()

    def result(self) -> Reconstruction:
        settings = self._settings()
        return Reconstruction(
            self.store.path, self.out.report, settings["verdict"], settings["warnings"], settings
        )

    def _settings(self) -> dict[str, Any]:
        return self.processes.from_first(self.out.read() if self.processes.is_first else {})

    def _choice(self) -> "Choice":
        from n2i.volumes.fitting import choose_network

        return choose_network(self.scan.volume_geometry, len(self.scan.sinograms), self.options)

    def _method(self, loop: SlabLoop) -> Method:
        """Each method imports what it alone needs, so FBP waits for neither Lightning nor the networks."""
        if self.choice is None:
            return self._tv(loop) if self.options.method == "tv" else Filtered(loop.geometry)
        from n2i.volumes.fitting import applied

        return applied(self.choice.model or self._trained(loop, self.choice.network), loop)

    def _trained(self, loop: SlabLoop, network: str) -> "Model":
        from n2i.training.loading import load
        from n2i.volumes.learning import learn

        if self.processes.from_first(not self.out.weights.exists()):
            best = learn(
                loop, self.slices, network, self.options, self.out.training, self.processes, self.progress
            )
            if self.processes.is_first:
                self.check()
                self.out.keep_weights(best)
            self.processes.wait()
        return load(self.out.weights)

    def _tv(self, loop: SlabLoop) -> Method:
        from n2i.volumes.fitting import pick_alpha

        settings = self._settings()
        along_axis = self.as_cone or (settings.get("along_axis", True) and len(loop.sinograms) > 1)
        spacing, alpha = self.scan.row_spacing if along_axis else None, settings.get("alpha", 0.0)
        if self.processes.is_first:
            alpha = alpha or pick_alpha(loop, self.slices, spacing, self.progress)
            self.check()
            self.out.write(settings | {"alpha": alpha, "along_axis": along_axis})
        return Regularised(self.processes.from_first(alpha), spacing)

    def _write_slices(self, loop: SlabLoop, method: Method) -> None:
        slabs, processes = loop.plan(method, self.slices), self.processes
        if warning := memory_warning(slabs, loop.budget):
            self.progress.warn(warning)
        missing = processes.from_first(self.store.missing() if processes.is_first else set())
        share = share_of(slabs, missing, self.store.layer, processes.rank, processes.count)
        loop.run(
            method,
            share,
            lambda kept, slab: self.store.write(kept, fit_to(slab, self.store.grid.size)),
            self.progress,
        )

    def _finish(self, loop: SlabLoop, method: Method) -> None:
        self.progress.say("Writing the report.")
        self.store.finish()
        settings = self.out.read() | {
            "memory": self.options.memory_bytes / GB,
            "voxel_size": [float(length) for length in self.store.grid.voxel],
            "unit": self.scan.unit,
            **({"network_reason": self.choice.reason} if self.choice else {}),
            "recipe": self._recipe(),
            "versions": versions(),
        }
        report = report_on(self.scan, self.store, loop, method, settings, self.warnings, self.out.training)
        write_scan_page(self.out.report, report)
        findings: dict[str, Any] = {
            "view_errors": dict(report.errors),
            "verdict": verdict(report),
            "warnings": self.warnings,
        }
        findings["planted_features"] = [recovery._asdict() for recovery in report.recoveries]
        geometries = {"calibrated_geometry": self.scan.geometry.to_dict()}
        if self.as_cone:
            geometries["volume_geometry"] = self.scan.volume_geometry.to_dict()
        self.out.finish(self.request, settings | findings | geometries)

    def _recipe(self) -> dict[str, Any] | None:
        """The config that the weights were trained by."""
        if self.options.method != "learned":
            return None
        from n2i.training.loading import read_checkpoint

        return read_checkpoint(self.out.weights, trust=True)["n2i"]["config"]


def coverage_warning(geometry: Geometry, slices: Sequence[int]) -> str | None:
    """A warning if some views miss a part of those slices."""
    if not isinstance(geometry, ConeBeam):
        return None
    whole = geometry.complete_slices
    if not (missed := sum(index not in whole for index in slices)):
        return None
    seen = f"Every view sees slices {whole.start}:{whole.stop} whole." if whole else "No slice is seen whole."
    return (
        f"Some views miss a part of {missed} of the {len(slices)} slices, whose rays pass the "
        f"detector's top or bottom. Their values are approximate, most of all far from the axis. {seen}"
    )
