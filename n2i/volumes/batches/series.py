"""A dynamic scan, as a batch of its times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from n2i.data.measured import evenly_spaced
from n2i.volumes.batches.batch import Member, Opener, ScanBatch
from n2i.volumes.extents import widest_box, widest_window
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.voxels import box_text, parse_box
from n2i.volumes.scan_job import ScanJob

# Found at the first time, and kept: if they wavered, the object would seem to move.
SHARED_CALIBRATION = (
    "center",
    "roll",
    "yaw",
    "horizontal_axis",
    "align",
    "source_row",
    "direction",
    "image_size",
    "truncated",
)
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
        calibration = {key: scan.settings[key] for key in SHARED_CALIBRATION if key in scan.settings}
        self.each = first.shared | calibration | {"overwrite": False}
        self.shared = first.shared
        for time in sorted(range(scan.times), key=lambda time: time != scan.times // 2):
            self.members[self.out.at_time(time, scan.times).folder.name] = Member(scan.path, {"time": time})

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
        return chosen | (
            {"window": widest_window([each["window"] for each in found])} if "window" in found[0] else {}
        )

    def claim(self) -> None:
        first, lead = self.first, next(iter(self.members))
        chosen = first.chosen_earlier(self.request) or self.survey()
        disk_bytes = 2 * len(self.members) * first.disk_bytes(chosen)  # each time, and all times in one
        if self.out.claim(self.request, disk_bytes, self.options.overwrite):
            self.progress.say(f"Going on with the unfinished reconstruction in {self.out.folder}.")
        self.out.write({"leads": {lead: ""}} | self.out.read() | first.described(chosen))
        self.members = {
            name: one._replace(keywords=self.each | chosen | one.keywords)
            for name, one in self.members.items()
        }

    def announce(self) -> None:
        self.first.announce()
        self._warn(self.out.at_time(0, len(self.members)).folder.name, self.first.warnings)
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
