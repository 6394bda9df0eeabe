"""A dynamic scan, as a batch of its times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from n2i.data.measured import evenly_spaced
from n2i.volumes import recipe
from n2i.volumes.batches.batch import Member, Opener, ScanBatch
from n2i.volumes.extents import widest_box, widest_window
from n2i.volumes.output.destination import Destination, time_names
from n2i.volumes.output.voxels import box_text, parse_box
from n2i.volumes.scan_job import ScanJob

# Found at the first time and kept, as the corrections are: if they wavered, the object would seem to change.
SHARED_CALIBRATION = (*recipe.AXIS, *recipe.ORIENTATION, "image_size", "truncated", "values")
SURVEYED_TIMES = 3  # beside the first and the last, for the window and the box


class TimeSeries(ScanBatch):
    """The middle time comes first, so that the method is fitted to it.

    Its folder is claimed as a whole, like that of one scan, and so is not shared by the tasks of a job array.
    """

    def __init__(self, first: ScanJob, opener: Opener) -> None:
        scan, self.first = first.scan, first
        super().__init__([scan.path], first.given, opener, first.out, first.processes, first.progress)
        self.request = replace(
            first.request, settings=first.request.settings | {"time": None, "times": scan.times}
        )
        calibration = recipe.used(scan.settings, SHARED_CALIBRATION)
        if "begun_in_format" not in self.out.read() or self.options.overwrite:  # as that release began it
            calibration |= recipe.corrections(scan.settings, self.options.method)
        self.shared, self.each = first.shared, first.shared | calibration | {"overwrite": False}
        self.names = time_names(scan.times)
        for time in sorted(range(scan.times), key=lambda time: time != scan.times // 2):
            self.members[self.names[time]] = Member(scan.path, {"time": time})

    def survey(self) -> dict[str, Any]:
        if not self.first.open_choices:
            return {}
        scan, times = self.first.scan, range(self.first.scan.times)
        later = sorted({*evenly_spaced(times, SURVEYED_TIMES), times[-1]} - {0})
        jobs: Any = (
            self.opener(scan.path, self.each | {"time": at}, self.out, self.processes) for at in later
        )
        found, chosen = [self.first.survey(), *(job.survey() for job in jobs)], dict[str, Any]()
        if "box" in found[0]:
            chosen["box"] = box_text(widest_box([parse_box(each["box"], self.first.shape) for each in found]))
        if "window" in found[0]:
            chosen["window"] = widest_window([each["window"] for each in found])
        return chosen

    def claim(self) -> None:
        chosen = self.first.claim_for(self.request, self.survey, 2 * len(self.members))  # and all in one file
        self.out.write({"leads": {next(iter(self.members)): ""}} | self.out.read())
        self.members = {
            name: one._replace(keywords=self.each | chosen | one.keywords)
            for name, one in self.members.items()
        }

    def announce(self) -> None:
        self.first.announce()
        self._warn(self.names[0], self.first.warnings)
        self.progress.say(f"It has {len(self.members)} times, and each gets a folder. --time picks one.")

    def _is_done(self, name: str, out: Destination) -> bool:
        self.out.check(self.request)
        return bool(out.read().get("finished"))

    def _kind(self, job: ScanJob) -> str:
        return ""

    def _introduce(self, name: str, job: ScanJob | ScanBatch) -> None:
        self._warn(name, job.warnings if isinstance(job, ScanJob) else ())

    def _warn(self, name: str, texts: Sequence[str]) -> None:
        """Once, though every time has it."""
        super()._warn(name, [text for text in texts if text not in self.warned])
        self.warned.update(texts)
