"""The picture that a run keeps of itself."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont, ImageOps
from PIL.PngImagePlugin import PngInfo

from n2i.files import atomic

ERROR_RANGE = 0.2  # of the data range, which is 1
SIDE, GAP, MARGIN, BAR = 280, 8, 28, 14  # pixels: of an image, between two, for a label, across the scale
SOFTWARE = "n2i, with Matplotlib's colours"  # a run knows its own pictures by that word
TITLES = ("Input (FBP)", "Output", "Reference", "Output − reference")


class Example(NamedTuple):
    name: str
    input: NDArray[np.float32]
    output: NDArray[np.float32]
    reference: NDArray[np.float32]


def draw_panel(examples: Sequence[Example], path: Path) -> None:
    """A row for each example: input, output and reference on one grey scale, and the output's error.

    Every validation draws one, so the images are pasted together: a Matplotlib figure takes half a second.
    """
    from matplotlib import get_data_path

    font = ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 15)
    pitch = SIDE + GAP
    right, bottom = MARGIN + len(TITLES) * pitch, MARGIN + len(examples) * pitch
    panel = Image.new("RGB", (right + BAR + 2 * MARGIN, bottom), "white")
    write = partial(ImageDraw.Draw(panel).text, fill="black", font=font)
    for column, title in enumerate(TITLES):
        write((MARGIN + column * pitch + SIDE / 2, MARGIN / 2), title, anchor="mm")
    for top, (name, *images) in zip(range(MARGIN, bottom, pitch), examples, strict=True):
        label = Image.new("RGB", (SIDE, MARGIN), "white")
        ImageDraw.Draw(label).text((SIDE / 2, MARGIN / 2), name, "black", font, "mm")
        panel.paste(label.rotate(90, expand=True), (0, top))
        error = _coloured(0.5 + (images[1] - images[2]) / (2 * ERROR_RANGE), "RdBu_r")
        for column, tile in enumerate([*(_coloured(image, "gray") for image in images), error]):
            method = Image.Resampling.NEAREST if max(tile.size) < SIDE / 2 else Image.Resampling.HAMMING
            panel.paste(ImageOps.pad(tile, (SIDE, SIDE), method, "white"), (MARGIN + column * pitch, top))
    panel.paste(_coloured(np.linspace([1] * BAR, [0] * BAR, SIDE), "RdBu_r"), (right, MARGIN))
    for share, anchor in (0, "lt"), (0.5, "lm"), (1, "lb"):
        value = f"{ERROR_RANGE * (1 - 2 * share):g}".replace("-", "−")
        write((right + BAR + GAP / 2, MARGIN + share * SIDE), value, anchor=anchor)
    (origin := PngInfo()).add_text("Software", SOFTWARE)
    with atomic(path) as unfinished:
        panel.save(unfinished, "png", compress_level=3, pnginfo=origin)


def _coloured(shares: NDArray[np.floating], colours: str) -> Image.Image:
    from matplotlib import colormaps

    return Image.fromarray(colormaps[colours].with_extremes(bad="magenta")(shares, bytes=True)[..., :3])
