"""Where a trajectory's source stands in each view, about the grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from n2i.report.pictures import Array


class OrbitSketch(NamedTuple):
    """Points are (x, y, z)."""

    sources: Array  # [view, 3]. Of parallel rays, a point on the central one, before the grid
    parallel: bool
    low: Array  # this and the next are corners of the grid
    high: Array


def draw_orbit(panels: Sequence[Axes], orbit: OrbitSketch, unit: str) -> None:
    """From above and from the front."""
    what = "Where the rays come from" if orbit.parallel else "The source"
    for axes, up, side in zip(panels, (1, 2), ("above", "the front"), strict=True):
        corner, (width, height) = orbit.low[[0, up]], (orbit.high - orbit.low)[[0, up]]
        axes.add_patch(Rectangle(tuple(corner), width, height, color="0.8", label="grid", zorder=0))
        dots = axes.scatter(
            orbit.sources[:, 0], orbit.sources[:, up], s=5, c=np.arange(len(orbit.sources)), cmap="viridis"
        )
        axes.set(title=f"{what}, seen from {side}", xlabel=f"x{unit}", ylabel=f"{'xyz'[up]}{unit}")
        axes.set_aspect("equal", "datalim")
        axes.legend(loc="upper right")
        axes.figure.colorbar(dots, ax=axes, label="view", shrink=0.8)
