"""What a run leaves in its folder, as a caller gets it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from n2i.report.scan_page import window_sentence
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.formats import open_store


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct_scan` or `export` wrote.

    Attributes:
        slices: The folder of TIFFs, or the one file or OME-Zarr. Of a batch or a time series, the folder of
            its members' folders.
        report: The page, if there is one.
        verdict: Whether the method helped, in plain sentences.
        warnings: What may make the result wrong.
        settings: As in settings.yaml.
        members: The finished results in a batch or a time series, by their folders' names.
    """

    slices: Path
    report: Path | None
    verdict: str
    warnings: list[str]
    settings: dict[str, Any]
    members: dict[str, Self] = field(default_factory=dict)

    @classmethod
    def of(cls, out: Destination) -> Self:
        settings, members = out.read(), out.members()
        return cls(
            out.folder if members else open_store(out.folder, settings).path,
            out.report if out.report.exists() else None,
            settings.get("verdict", ""),
            settings.get("warnings", []),
            settings,
            {name: cls.of(member) for name, member in members.items() if member.read().get("finished")},
        )

    @property
    def summary(self) -> str:
        lines = [self.verdict, window_sentence(self.settings), f"Slices: {self.slices}"]
        lines += [f"All times: {self.slices / name}" for name in filter(None, [self.settings.get("series")])]
        return "\n".join(filter(None, [*lines, f"Report: {self.report}" if self.report else None]))
