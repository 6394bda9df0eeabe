"""Curves, each in a figure small enough for a phone."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from n2i.evaluation.results import Sweep
from n2i.evaluation.stored import number
from n2i.evaluation.sweeps import Study, Variant, short_value, standard_error, variant_label
from n2i.report.pictures import data_address

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES, MARKERS = ("-", "--", ":"), "os^"
INK, RULE = "#3a4350", "#e4e7eb"
SIZE = (4.6, 3.2)  # inches
LEGEND_LETTERS = 28
MOST_TICKS = 6  # values of a sweep that are each marked on its axis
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
    is_wide = max(map(len, labels)) > LEGEND_LETTERS - 4
    columns, letters = (1, 2 * LEGEND_LETTERS) if is_wide else (columns, LEGEND_LETTERS)
    box = figure.legend(
        lines, ["."] * len(lines), loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )
    figure.set_figheight(figure.get_figheight() + LEGEND_ROW * ((len(lines) - 1) // columns))
    for text, label in zip(box.get_texts(), labels, strict=True):
        short = label if len(label) <= letters else label[: letters - 1] + "…"
        text.set(text=short, parse_math=False, color=INK)


def svg(ax: Axes) -> bytes:
    """The axes' figure; the same curves give the same bytes."""
    file = io.BytesIO()
    with rc_context({"svg.hashsalt": "n2i", "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        ax.figure.figure.savefig(file, format="svg", metadata={"Date": None, "Creator": "n2i"})
    return file.getvalue()


def embedded(chart: Axes | bytes) -> str:
    """As a `data:` address."""
    return data_address("image/svg+xml", chart if isinstance(chart, bytes) else svg(chart))


def losses(curves: Sequence[tuple[str, Curve]]) -> dict[str, str]:
    """A chart of each kind of loss that was logged, by its title."""
    charts = {}
    for key, title in LOSSES.items():
        series = [(i, label, _points(curve, key)) for i, (label, curve) in enumerate(curves)]
        if series := [entry for entry in series if len(entry[2])]:
            charts[title] = _loss_chart(title, series, with_legend=len(curves) > 1)
    return charts


def score_against(study: Study, key: str) -> bytes | None:
    """A series for each combination of the other keys. A baseline that the key does not touch is level."""
    tested = [variant for variant in study.variants if variant.tested]
    values = list(dict.fromkeys(variant.values[key] for variant in tested if key in variant.values))
    if len(values) < 2:
        return None
    numbers, series = _numbers(values), dict[tuple[tuple[str, str], ...], list[Variant]]()
    for variant in tested:
        series.setdefault(tuple(pair for pair in variant.values.items() if pair[0] != key), []).append(
            variant
        )
    if key == "config" and len(series) == len(tested):  # its experiments share no other setting
        return None
    ax, lines = axes(key.replace("$", ""), "PSNR (dB)"), list[Any]()
    for i, variants in enumerate(series.values()):
        if key not in variants[0].values:
            lines.append(ax.axhline(_mean_and_error(variants[0])[0], **_pen(i) | {"linestyle": ":"}))
            continue
        places: Any = numbers or np.arange(len(values)) + 0.4 * ((i + 0.5) / len(series) - 0.5)
        points = sorted((places[values.index(one.values[key])], *_mean_and_error(one)) for one in variants)
        marker = MARKERS[i // len(COLOURS) % len(MARKERS)]
        pen = _pen(i) | ({} if numbers else {"linestyle": ""})
        x, y, error = np.array(points).T
        bars = None if np.isnan(error).all() else error
        lines.append(ax.errorbar(x, y, bars, marker=marker, markersize=4, capsize=3, **pen))
    if numbers:
        _scale(ax, "x", min(numbers), max(numbers))
    if not numbers or len(values) <= MOST_TICKS:
        names = list(map(short_value, values))
        tilt: Any = {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 1.4 * LEGEND_LETTERS else {}
        ticks = numbers or range(len(values))
        ax.set_xticks(ticks, [name[:LEGEND_LETTERS] for name in names], parse_math=False, **tilt)
    if not numbers:
        ax.set_xlim(-0.5, len(values) - 0.5)
    if 1 < len(series) <= len(COLOURS) * len(MARKERS):
        legend(ax.figure, lines, [variant_label(dict(others)) for others in series])
    return svg(ax)


def _numbers(values: Sequence[str]) -> list[float]:
    """Nothing, unless all are numbers."""
    with suppress(ValueError):
        if all(map(math.isfinite, numbers := list(map(float, values)))):
            return numbers
    return []


def _mean_and_error(variant: Variant) -> tuple[float, float]:
    scores = [run.metrics["psnr"] for run in variant.tested]
    mean = sum(scores) / len(scores)
    return mean if math.isfinite(mean) else math.nan, standard_error(scores) or math.nan


def _pen(i: int) -> Any:
    dash = DASHES[i // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": dash, "linewidth": 1.3}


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
        lines += ax.plot(*points.T, marker="." if len(points) < 30 else "", **_pen(i))
    values = np.concatenate([points[:, 1] for *_, points in series])
    _scale(ax, "y", values.min(), values.max())
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if with_legend:
        legend(ax.figure, lines, [label for _, label, _ in series])
    return embedded(ax)
