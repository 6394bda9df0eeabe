"""The response to planted features, as curves and as a table."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from n2i.errors import InputError
from n2i.evaluation import paper
from n2i.evaluation.features import FILE, Point, read
from n2i.files import atomic
from n2i.report import charts
from n2i.report.tables import BLANK, Cell, Table

TOP = 1.3  # of the charts, as a share of the feature's contrast
AXES = ("Diameter (pixels)", "Share of the contrast")
LINES: dict[str, Any] = {"Comes back": "-", "False signal": ":"}


def plot(runs: Path, path: Path) -> None:
    """Draw the stored response as a PNG of curves, with no pixel of the images."""
    points = read(Path(runs))
    if not points:
        raise InputError(f"{Path(runs) / FILE}: there is no such measurement. Run `make reproduce` first.")
    kinds, contrasts = sorted({p.kind for p in points}), sorted({p.contrast for p in points})
    figure = Figure(figsize=(3.5 * len(contrasts), 3 * len(kinds) + 0.4), layout="constrained")
    grid = figure.subplots(len(kinds), len(contrasts), sharex=True, sharey=True, squeeze=False)
    for title, group in _panels(points):
        ax = charts.styled(grid[kinds.index(group[0].kind), contrasts.index(group[0].contrast)], *AXES)
        _draw(ax, group, points)
        ax.set_title(title, fontsize=10, color=charts.INK)
        ax.label_outer()
    _legend(figure, points, columns=6)
    with atomic(Path(path)) as partial:
        figure.savefig(partial, format="png", dpi=110)


def page_charts(points: Sequence[Point]) -> dict[str, str]:
    drawn = {}
    for title, group in _panels(points):
        ax = charts.axes(*AXES)
        _draw(ax, group, points)
        _legend(ax.figure, points, columns=3)
        drawn[title] = charts.embedded(ax)
    return drawn


def table(points: Sequence[Point]) -> Table:
    methods, rows = _methods(points), []
    cells = {p[:4]: Cell(f"{p.recovered:.0%}", f"({p.false_signal:.0%})") for p in points}
    for kind, contrast, diameter in sorted({(p.kind, p.contrast, p.diameter) for p in points}):
        shares = (cells.get((method, kind, contrast, diameter), Cell(BLANK)) for method in methods)
        rows.append([Cell(f"{kind.capitalize()}, {contrast:.0%}, {diameter} px"), *shares])
    counts = [p.features for p in points]
    note = (
        "The share of the contrast that comes back and, in brackets, the false signal. "
        f"Each row is of {min(counts)} to {max(counts)} features."
    )
    return Table(
        "features", ["Feature", *map(paper.label, methods)], rows, [p._asdict() for p in points], [note]
    )


def _methods(points: Sequence[Point]) -> list[str]:
    return list(dict.fromkeys(point.method for point in points))


def _colours(points: Sequence[Point]) -> dict[str, str]:
    return {method: charts.COLOURS[i % len(charts.COLOURS)] for i, method in enumerate(_methods(points))}


def _panels(points: Sequence[Point]) -> Iterator[tuple[str, list[Point]]]:
    for kind, contrast in sorted({(p.kind, p.contrast) for p in points}):
        group = [p for p in points if (p.kind, p.contrast) == (kind, contrast)]
        yield f"{kind.capitalize()}s of {contrast:.0%} contrast", group


def _draw(ax: Axes, group: Sequence[Point], everything: Sequence[Point]) -> None:
    ax.axhline(1, color=charts.INK, linewidth=0.6)
    for method, colour in _colours(everything).items():
        own = [p for p in group if p.method == method]
        x = [p.diameter for p in own]
        low, high = [p.recovered_low for p in own], [p.recovered_high for p in own]
        ax.fill_between(x, low, high, color=colour, alpha=0.14, linewidth=0)
        ax.plot(x, [p.recovered for p in own], "o-", color=colour, markersize=3.5)
        ax.plot(x, [p.false_signal for p in own], ":", color=colour)
    top = np.nanmax([TOP, *(1.05 * min(max(p.recovered, p.false_signal), 10) for p in everything)])
    ax.set(xticks=sorted({p.diameter for p in everything}), ylim=(-0.05, top))
    ax.yaxis.set_major_formatter(PercentFormatter(1))


def _legend(figure: Any, points: Sequence[Point], columns: int) -> None:
    colours = _colours(points)
    lines = [Line2D([], [], color=colour, linewidth=4) for colour in colours.values()]
    lines += [Line2D([], [], color=charts.INK, linestyle=dash) for dash in LINES.values()]
    charts.legend(figure, lines, [*map(paper.label, colours), *LINES], columns)
