"""Where a method's stored arrays lie, and how it resumes.

A method is a plain function, so it resumes by running again. Its stores and sums are numbered as they come. A
checkpoint lists how many were done, with the sums, and keeps the arrays that were still in use. On the next
run those calls return at once, and the work goes on at the first that was not done.
"""

import json
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

import torch

from n2i import __version__
from n2i.errors import InputError
from n2i.files import write_text
from n2i.passes.regions import Region, bytes_of, shape_of
from n2i.passes.stored import Buffer

FORMAT = 1  # of the journal. One of another format or release is dropped, which costs only time
CHECKPOINT_SECONDS = 300.0


class Scratch:
    """All processes have one, on the same folder. Only the one `in_charge` makes and deletes files."""

    def __init__(self, folder: Path, in_charge: bool = True) -> None:
        self.folder, self.in_charge = folder, in_charge
        self.live: WeakSet[Buffer] = WeakSet()
        self.done, self.saved_at = 0, time.monotonic()
        self.results: list[float | None] = []  # of each call that is done, here or by an earlier run
        self.saved: set[str] = set()  # the files of the last checkpoint

    @property
    def resident_bytes(self) -> int:
        return sum(bytes_of(buffer.extent) for buffer in self.live if buffer.memory is not None)

    @property
    def is_replaying(self) -> bool:
        return self.done < len(self.results)

    @property
    def is_due(self) -> bool:
        return self.in_charge and time.monotonic() - self.saved_at > CHECKPOINT_SECONDS

    def restore(self) -> None:
        with suppress(OSError, ValueError, LookupError, TypeError):
            journal = json.loads(self._journal.read_text(encoding="utf-8"))
            is_whole = all((self.folder / name).is_file() for name in journal["files"])
            if is_whole and (journal["format"], journal["version"]) == (FORMAT, __version__):
                self.results, self.saved = list(journal["results"]), set(journal["files"])

    def buffer(self, extent: Region, in_memory: bool) -> Buffer:
        """For the next call's array."""
        buffer = Buffer(extent, self.folder / f"{self.done}.f32")
        if not self.is_replaying:
            self._sweep()
            if in_memory:
                buffer.memory = torch.empty(shape_of(extent))
            elif self.in_charge:
                self._check_room(bytes_of(extent))
                buffer.file.touch()
        return buffer

    def finish(self, buffer: Buffer | None = None, result: float | None = None) -> float | None:
        """Counts a call as done. Returns its result, which is the earlier one while it is replayed."""
        if not self.is_replaying:
            self.results.append(result)
        if buffer:
            self.live.add(buffer)
        self.done += 1
        return self.results[self.done - 1]

    def checkpoint(self) -> None:
        if not self.in_charge or self.is_replaying or not self.done:
            return
        buffers = list(self.live)
        new = [buffer for buffer in buffers if buffer.file.name not in self.saved]
        self.saved_at = time.monotonic()
        if (
            2 * sum(bytes_of(buffer.extent) for buffer in new if buffer.memory is not None)
            > self._free_bytes()
        ):
            return  # the result needs the room more
        for buffer in new:
            buffer.spill()
            with buffer.file.open("r+b") as file:
                os.fsync(file.fileno())
        files = sorted(buffer.file.name for buffer in buffers)
        journal = {"format": FORMAT, "version": __version__, "results": self.results, "files": files}
        write_text(self._journal, json.dumps(journal))
        self.saved = set(files)

    @property
    def _journal(self) -> Path:
        return self.folder / "journal.json"

    def _sweep(self) -> None:
        used = self.saved | {buffer.file.name for buffer in self.live}
        for file in self.folder.glob("*.f32") if self.in_charge else ():
            if file.name not in used:
                file.unlink()

    def _free_bytes(self) -> int:
        self.folder.mkdir(parents=True, exist_ok=True)
        return shutil.disk_usage(self.folder).free

    def _check_room(self, needed: int) -> None:
        if needed > (free := self._free_bytes()):
            raise InputError(
                f"{self.folder}: the method needs {needed / 1e9:.3g} GB more of scratch files, and this disk "
                f"has {free / 1e9:.3g} GB free. Make room, or raise --memory, or ask for fewer --slices."
            )
