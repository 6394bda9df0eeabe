"""Several scans of one object as one, whose views follow each other."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.scans.formats.common.fields import average_fields
from n2i.scans.frames import ALL, Array, Frames
from n2i.scans.raw import RawScan, Setup
from n2i.scans.settings import ScanSettings


class JoinedFrames(Frames):
    """As transmission, since each scan has a flat and a dark of its own. A dead pixel reads zero."""

    def __init__(self, scans: Sequence[RawScan]) -> None:
        self.parts = [(scan.frames, scan.flat, scan.dark) for scan in scans]
        self.stored = first = scans[0].frames
        self.shape = sum(scan.frames.shape[0] for scan in scans), *first.shape[1:]
        self.dtype, self.chunks = np.dtype(np.float32), first.chunks

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        wanted, start, found = range(self.shape[0])[views], 0, []
        for frames, flat, dark in self.parts:
            own = [view - start for view in wanted if 0 <= view - start < frames.shape[0]] or [0, -1]
            counts = frames.read(slice(own[0], own[-1] + 1, wanted.step), rows, columns)
            floor = 0 if dark is None else dark[rows, columns]
            beam = flat[rows, columns] - floor if flat is not None else np.ones(())
            found.append((counts - floor) / np.where(beam > 0, beam, np.inf).astype(np.float32))
            start += frames.shape[0]
        return np.concatenate(found)


def joined(paths: Sequence[Path], scans: Sequence[RawScan], setup: Setup, given: ScanSettings) -> RawScan:
    for path, scan in zip(paths, scans, strict=True):
        if scan.frames.shape[1:] != scans[0].frames.shape[1:]:
            raise InputError(f"{path}: its frames are not the size of those in {paths[0]}. Name one of them.")
        if not scan.flats or given.flats or given.darks:
            raise InputError(f"{path}: each orbit needs its own flats, in its folder. Or name one orbit.")
        average_fields(scan, given.robust_flats)
    steps = dict.fromkeys(step for scan in scans for step in scan.steps)
    return RawScan(
        format=scans[0].format, frames=JoinedFrames(scans), setup=setup, values="transmission", steps=[*steps]
    )
