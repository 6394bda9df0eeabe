"""What the check of a scan's geometry left unexplained, and the views' shifts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from n2i.report import charts
from n2i.scans.scan import Residuals


def panels(residuals: Residuals | None, shifts: Sequence[Any] | None) -> dict[str, Callable[[Axes], None]]:
    """By its title, what draws each."""
    drawn: dict[str, Callable[[Axes], None]] = {}
    if shifts is not None:
        drawn["Shifts that were undone"] = partial(_shifts, np.asarray(shifts))
    if residuals:
        views, columns, rows, noise = residuals
        across = (np.arange(len(columns)) + 0.5) * 100 / len(columns)
        drawn["Residual by view"] = partial(_residual, "view", range(len(views)), views, noise)
        drawn["Residual by column"] = partial(_residual, "% of the detector's width", across, columns, noise)
        if len(rows) > 1:  # the others are of their mean, which has less noise
            drawn["Residual by row"] = partial(_residual, "row", list(rows), list(rows.values()), 0.0)
    return drawn


def embedded_panels(residuals: Residuals | None, shifts: Sequence[Any] | None) -> dict[str, str]:
    embedded = {}
    for title, draw in panels(residuals, shifts).items():
        draw(axes := charts.axes("", ""))
        embedded[title] = charts.embedded(axes)
    return embedded


def _shifts(shifts: Any, axes: Axes) -> None:
    for values, label, colour in zip(shifts.T, ("across the axis", "along it"), charts.COLOURS, strict=False):
        axes.plot(values, color=colour, linewidth=1, label=label)
    axes.margins(y=0.2)
    _finish(axes, "view", "pixels")


def _residual(name: str, places: Any, values: Any, noise: float, axes: Axes) -> None:
    shares = 100 * np.asarray(values)
    axes.plot(places, shares, color=charts.COLOURS[0], linewidth=1, marker="." if len(shares) < 30 else "")
    if noise:
        axes.axhline(100 * noise, color=charts.INK, linewidth=0.8, linestyle="--", label="noise alone")
    axes.set_ylim(0, 1.3 * max(shares.max(), 100 * noise, 1e-6))
    _finish(axes, name, "% of the signal")


def _finish(axes: Axes, xlabel: str, ylabel: str) -> None:
    charts.styled(axes, xlabel, ylabel)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, loc="upper right", ncols=2)
