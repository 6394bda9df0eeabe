"""Writing each reconstructed slice to a file of its own."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from lightning.pytorch import Callback, Trainer

from n2i.data.truth import Slice
from n2i.files import atomic


class SliceWriter(Callback):
    """Float32 TIFFs, each whole or absent, with a page for each slice of a volume."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        for name, image in outputs:
            with atomic(self.folder / file_name(name)) as partial, partial.open("wb") as file:
                tifffile.imwrite(file, np.asarray(image, np.float32), photometric="minisblack")


class InputLikeWriter(Callback):
    """Each slice with the name, size and units of the file that it came from."""

    def __init__(self, folder: Path, slices: Iterable[Slice]) -> None:
        self.folder, self.slices = folder, {each.name: each for each in slices}

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        for name, image in outputs:
            self.slices[name].write_like_input(np.asarray(image, np.float32), self.folder)


def file_name(name: str) -> str:
    """A slice's name as a relative path that stays in its folder and sorts in order."""
    parts = [re.sub(r"^\.+", "_", part) for part in re.split(r"[/\\]", name) if part]
    return "/".join([*parts[:-1], parts[-1].zfill(5) if parts[-1].isdecimal() else parts[-1]]) + ".tiff"
