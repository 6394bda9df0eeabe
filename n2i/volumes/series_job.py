"""A dynamic scan: each time is reconstructed into a folder of its own, and all alike."""

from dataclasses import replace
from typing import Any

from n2i.passes.progress import Progress
from n2i.report.series_page import TimePoint, thumbnail, write_series_page
from n2i.scans import Scan, read_scan
from n2i.volumes.options import Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes
from n2i.volumes.scan_job import Reconstruction, ScanJob

# Found at the first time, and kept: if they wavered, the object would seem to move.
SHARED_CALIBRATION = ("center", "roll", "source_row", "direction", "image_size", "truncated")


class SeriesJob:
    """The middle time is done first. Its weights, or its α, then serve the others, so that what changes from
    one time to the next is the object, and training takes `minutes` in all.
    """

    def __init__(
        self,
        scan: Scan,
        reading: dict[str, Any],
        options: Options,
        out: Destination,
        processes: Processes,
        progress: Progress,
    ) -> None:
        self.scan, self.out, self.processes, self.progress = scan, out, processes, progress
        self.reading = reading | {
            key: scan.settings[key] for key in SHARED_CALIBRATION if key in scan.settings
        }
        self.first = ScanJob(scan, options, out, processes, progress)
        asked = self.first.request.settings | {"time": None, "times": scan.times}
        self.request = replace(self.first.request, settings=asked)
        self.warned = set(self.first.warnings)

    def claim(self) -> None:
        first, times = self.first, self.scan.times
        if self.out.claim(self.request, times * first.store.disk_bytes, first.options.overwrite):
            self.progress.say(f"Going on with the unfinished reconstruction in {self.out.folder}.")

    def announce(self) -> None:
        self.first.announce()
        self.progress.say(f"It has {self.scan.times} times, and each gets a folder. --time picks one.")

    def run(self) -> Reconstruction:
        times, middle = self.scan.times, self.scan.times // 2
        options, points = replace(self.first.options, overwrite=False, slices=self.first.slices), []
        lead, point = self._reconstruct(middle, options)
        result = self.out.at_time(middle, times)
        options, weights = replace(options, **self.first.fitter.like(result)), result.weights
        for time in range(times):
            points.append(point if time == middle else self._reconstruct(time, options)[1])
        verdict = lead.verdict if options.method == "fbp" else f"At time {middle}: {lead.verdict}"
        findings: dict[str, object] = {"alpha": options.alpha} if options.alpha else {}
        findings |= {"verdict": verdict, "warnings": sorted(self.warned)}
        if self.processes.is_first:
            if weights.exists():
                self.out.keep_weights(weights)
            write_series_page(self.out.report, str(self.scan.path), points, sorted(self.warned))
            self.out.finish(self.request, findings)
        self.processes.wait()
        return Reconstruction(self.out.folder, self.out.report, verdict, sorted(self.warned), self.out.read())

    def _reconstruct(self, time: int, options: Options) -> tuple[Reconstruction, TimePoint]:
        out = self.out.at_time(time, self.scan.times)
        scan = read_scan(self.scan.path, **self.reading, time=time)
        job = ScanJob(scan, options, out, self.processes, self.progress)
        if self.processes.is_first:
            self.out.check(self.request)
        for text in job.warnings:
            if text not in self.warned:
                self.progress.warn(f"At time {time}: {text}")
        self.warned.update(job.warnings)
        if self.processes.from_first(bool(out.read().get("finished"))):
            if self.processes.is_first:
                job.check()
            result = job.result()
        else:
            self.progress.say(f"Time {time}:")
            if self.processes.is_first:
                job.claim()
            self.processes.wait()
            result = job.run()
        index = job.slices[len(job.slices) // 2]
        image = thumbnail(job.store.read([index])[0])
        return result, TimePoint(time, out.folder.name, index, image, result.verdict)
