"""Curves, each in a figure small enough for a phone."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from n2i.evaluation.results import Sweep
from n2i.evaluation.stored import number
from n2i.report.pictures import data_address

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES = ("-", "--", ":")
INK, RULE = "#3a4350", "#e4e7eb"
SIZE = (4.6, 3.2)  # inches
LEGEND_LETTERS = 28
LEGEND_ROW = 0.2  # inches
LOSSES = {"train_loss": "Training loss", "val_loss": "Validation loss"}

Curve = Sequence[Mapping[str, Any]]


def axes(xlabel: str, ylabel: str) -> Axes:
    return styled(Figure(figsize=SIZE, layout="constrained").subplots(), xlabel, ylabel)


def styled(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set_xlabel(xlabel, color=INK)
    ax.set_ylabel(ylabel, color=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(INK)
    ax.tick_params(which="both", colors=INK, labelsize=9)
    ax.grid(color=RULE, linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def legend(figure: Any, lines: Sequence[Any], labels: Sequence[str], columns: int = 2) -> None:
    """Labels stay text: matplotlib would read $ as mathematics, and hide one that begins with _."""
    box = figure.legend(
        lines, ["."] * len(lines), loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )
    figure.set_figheight(figure.get_figheight() + LEGEND_ROW * ((len(lines) - 1) // columns))
    for text, label in zip(box.get_texts(), labels, strict=True):
        short = label if len(label) <= LEGEND_LETTERS else label[: LEGEND_LETTERS - 1] + "…"
        text.set(text=short, parse_math=False, color=INK)


def embedded(ax: Axes) -> str:
    """The axes' figure as a `data:` address; the same curves give the same bytes."""
    file = io.BytesIO()
    with rc_context({"svg.hashsalt": "n2i", "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        ax.figure.figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return data_address("image/svg+xml", file.getvalue())


def losses(curves: Sequence[tuple[str, Curve]]) -> dict[str, str]:
    """A chart of each kind of loss that was logged, by its title."""
    charts = {}
    for key, title in LOSSES.items():
        series = [(i, label, _points(curve, key)) for i, (label, curve) in enumerate(curves)]
        if series := [entry for entry in series if len(entry[2])]:
            charts[title] = _loss_chart(title, series, with_legend=len(curves) > 1)
    return charts


def alpha_for_each_slice(sweep: Sweep) -> str:
    ax = _alpha_axes(sweep, "PSNR (dB)")
    for curve in np.ma.masked_invalid(sweep.psnr):
        ax.plot(sweep.alphas, curve, color=COLOURS[0], alpha=0.45, linewidth=1)
        ax.plot(sweep.alphas[curve.argmax()], curve.max(), "o", color=COLOURS[1], markersize=4, zorder=3)
    return embedded(ax)


def alpha_for_all_slices(sweep: Sweep) -> str:
    ax = _alpha_axes(sweep, "Mean PSNR (dB)")
    mean = np.ma.masked_invalid(np.mean(sweep.psnr, axis=0))
    best = int(mean.argmax())
    ax.plot(sweep.alphas, mean, ".-", color=COLOURS[0])
    line = ax.axvline(sweep.alphas[best], color=COLOURS[1], linestyle="--")
    legend(ax.figure, [line], [f"α = {sweep.alphas[best]:.3g}: {mean.data[best]:.2f} dB"])
    return embedded(ax)


def _alpha_axes(sweep: Sweep, ylabel: str) -> Axes:
    ax = axes("TV's weight α", ylabel)
    _scale(ax, "x", min(sweep.alphas), max(sweep.alphas))
    return ax


def _scale(ax: Axes, name: str, low: float, high: float) -> None:
    """Logarithmic where the values span a decade or more."""
    axis = ax.xaxis if name == "x" else ax.yaxis
    if 0 < 10 * low <= high:
        ax.set(**{f"{name}scale": "log"})
        if high < 200 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(5))


def _points(curve: Curve, key: str) -> Any:
    points = np.array([(number(row.get("step")), number(row.get(key))) for row in curve]).reshape(-1, 2)
    return points[np.isfinite(points).all(axis=1)]


def _loss_chart(title: str, series: Sequence[tuple[int, str, Any]], with_legend: bool) -> str:
    ax, lines = axes("Step", title), []
    for i, _, points in series:
        colour, dash = COLOURS[i % len(COLOURS)], DASHES[i // len(COLOURS) % len(DASHES)]
        marker = "." if len(points) < 30 else ""
        lines += ax.plot(*points.T, color=colour, linestyle=dash, linewidth=1.3, marker=marker)
    values = np.concatenate([points[:, 1] for *_, points in series])
    _scale(ax, "y", values.min(), values.max())
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if with_legend:
        legend(ax.figure, lines, [label for _, label, _ in series])
    return embedded(ax)
