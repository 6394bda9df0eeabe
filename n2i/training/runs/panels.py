"""The picture that a run keeps of itself."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from n2i.files import atomic

ERROR_RANGE = 0.2  # of the data range, which is 1
INCHES = 2.8  # each image's side


class Example(NamedTuple):
    name: str
    input: NDArray[np.float32]
    output: NDArray[np.float32]
    reference: NDArray[np.float32]


def draw_panel(examples: Sequence[Example], path: Path) -> None:
    """A row for each example: input, output and reference on one grey scale, and the output's error."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * INCHES + 0.8, len(examples) * INCHES + 0.3), layout="constrained")
    rows = figure.subplots(len(examples), 4, squeeze=False)
    for axes, (name, *images) in zip(rows, examples, strict=True):
        for ax, image in zip(axes, images, strict=False):
            ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        error = axes[3].imshow(images[1] - images[2], cmap="RdBu_r", vmin=-ERROR_RANGE, vmax=ERROR_RANGE)
        axes[0].set_ylabel(name, parse_math=False)
    for ax in rows.flat:
        ax.set(xticks=[], yticks=[])
    for ax, title in zip(rows[0], ("Input (FBP)", "Output", "Reference", "Output − reference"), strict=True):
        ax.set_title(title)
    figure.colorbar(error, ax=rows[:, 3], shrink=0.8, aspect=20 * len(examples))
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
