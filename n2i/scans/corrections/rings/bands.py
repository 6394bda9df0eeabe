"""Stripes that stand out, narrow or wide: two edges that stay in place as the object turns."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.scans.calibration.margins import MAD_TO_SIGMA
from n2i.scans.corrections.kernels import MEDIAN_REACH, running_median
from n2i.scans.frames import Array, binned

MARGIN = MEDIAN_REACH
SIGNIFICANT = 6.0  # standard errors, for a band's higher edge
PARTNER = 0.5  # of that, for its other edges
PERSISTENT = 0.8  # the share of the arcs in which an edge has its sign
CLOSED = 0.35  # of the highest edge: how nearly a band's edges must cancel
MOST_EDGES = 4  # of one band
NARROW = 6  # columns. Further apart, two edges may be halves of unrelated stripes
WIDEST = 0.2  # of the detector
WAVERS = 0.5  # an edge does, if it sinks to this share of its height in some arc
OFF_AXIS = 5  # columns, by which the twin of an edge that wavers may miss its place
UPPER_QUARTILE = 1.15  # of the size of a standard normal variable
SOFT = (3, 9)  # columns are binned by these, to find bands with soft edges
FEWEST_BINS = 200  # in fewer, the object itself bends as sharply


class Edge(NamedTuple):
    """Differences between neighbouring columns, `start:stop`, that have one sign."""

    start: int
    stop: int
    height: float
    certain: bool
    lasting: bool  # the next few columns keep the new level


def band_errors(arcs: Array, axes: NDArray[np.float64], faintest: float) -> Array:
    """What bands add to the means over arcs of views [row, arc, column]. Needs MARGIN rows.

    `axes` holds the column of the axis in each row. Edges lower than `faintest` are left.
    """
    errors = np.zeros_like(arcs)
    if len(arcs) > 2 * MARGIN:  # a faint band shows once several rows agree on it
        errors += _search(running_median(_jumps(arcs), axis=0), axes, faintest)
    errors += _search(_jumps(arcs - errors), axes, faintest)
    for width in (width for width in SOFT if arcs.shape[-1] >= width * FEWEST_BINS):
        soft = _search(_jumps(binned(arcs - errors, width)), (axes + 0.5) / width - 0.5, faintest)
        for row in np.flatnonzero(soft.any(axis=(1, 2))):
            fine = ndimage.uniform_filter1d(soft[row].repeat(width, axis=-1), width | 1)
            errors[row, :, : fine.shape[-1]] += fine
    return errors


def _jumps(arcs: Array) -> Array:
    """From each column to the next, less the object's slope there."""
    differences = np.diff(arcs, axis=-1)
    return differences - running_median(differences)


def _search(jumps: Array, axes: NDArray[np.float64], faintest: float) -> Array:
    errors = np.zeros((*jumps.shape[:2], jumps.shape[2] + 1), np.float32)
    for row, axis in enumerate(axes):
        for edges in _bands(_edges(jumps[row], axis, faintest), WIDEST * errors.shape[2]):
            start, stop = edges[0].start, edges[-1].stop
            errors[row, :, start + 1 : stop] += _band_error(jumps[row], edges)
    return errors


def _edges(jumps: Array, axis: float, faintest: float) -> list[Edge]:
    """The edges that persist through one row's jumps [arc, column], and have no mirror image."""
    typical = _median(jumps)
    sizes = np.abs(typical)
    spread = np.sort(sizes)[len(sizes) * 3 // 4] / UPPER_QUARTILE  # their median is often exactly zero
    least = max(SIGNIFICANT * spread, faintest)
    if sizes.max() <= least:
        return []
    least = np.maximum(SIGNIFICANT * _standard_error(jumps), least)
    found = (sizes > PARTNER * least) & ((jumps * typical > 0).mean(axis=0) >= PERSISTENT)
    edges = []
    for sign in (1, -1):
        for (run,) in ndimage.find_objects(ndimage.label(found & (sign * typical > 0))[0]):
            if not _has_twin(sign * jumps, run, axis, spread):
                height, certain = float(typical[run].sum()), bool((sizes[run] > least[run]).any())
                around = sign * typical[max(run.start - NARROW // 2, 0) : run.stop + NARROW // 2]
                edges.append(Edge(run.start, run.stop, height, certain, -around.min() < CLOSED * abs(height)))
    return sorted(edges)


def _has_twin(jumps: Array, rise: slice, axis: float, spread: float) -> bool:
    """Whether there is a fall opposite a rise. If the rise wavers, a tube off the axis may make both."""
    own = jumps[:, rise].max(axis=1)
    height = _median(own)
    reach = OFF_AXIS if own.min() < WAVERS * height else 1
    if reach > 1 and abs((rise.start + rise.stop) / 2 - axis) < reach / 2:
        return True  # a wire that turns about its own side
    first, last = round(2 * axis - rise.stop) - reach, round(2 * axis - 1 - rise.start) + reach
    opposite = -jumps[:, max(first, 0) : max(last + 1, 0)]
    noise = max(spread, float(_standard_error(own)) * math.sqrt(2 * len(own) / math.pi))
    return bool(opposite.size and _median(opposite.max(axis=1)) > max(float(height) / 3, 2.5 * noise))


def _median(values: Array) -> Array:
    """Over the arcs. Sorting so few is faster than NumPy's median."""
    ordered = np.sort(values.T)
    return np.asarray((ordered[..., len(values) // 2] + ordered[..., (len(values) - 1) // 2]) / 2)


def _standard_error(values: Array) -> Array:
    """Of the median over arcs. It comes from their differences, so that a slow drift does not count."""
    scatter = MAD_TO_SIGMA * _median(np.abs(np.diff(values, axis=0))) / math.sqrt(2)
    return np.asarray(scatter * math.sqrt(math.pi / 2 / len(values)))


def _bands(edges: list[Edge], widest: float) -> list[list[Edge]]:
    """Runs of edges that end at the level where they began. The narrowest are taken first."""
    runs = [edges[i : i + n] for n in range(2, MOST_EDGES + 1) for i in range(len(edges) - n + 1)]
    closed = [run for run in runs if _closes(run) and run[-1].stop - run[0].start <= widest]
    if not closed:
        return []
    bands, left = [], set(edges)
    for run in sorted(closed, key=lambda run: run[-1].stop - run[0].start):
        if left.issuperset(run):
            bands.append(run)
            left.difference_update(run)
    return bands + _bands(sorted(left), widest)  # a wide band may have had narrow ones inside


def _closes(run: list[Edge]) -> bool:
    if run[-1].start - run[0].stop > NARROW and not all(e.lasting and e.certain for e in (run[0], run[-1])):
        return False
    heights = [edge.height for edge in run]
    return any(edge.certain for edge in run) and abs(sum(heights)) <= CLOSED * max(map(abs, heights))


def _band_error(jumps: Array, edges: list[Edge]) -> Array:
    """[arc, column] between the first edge and the last: one profile, whose strength may drift."""
    start, stop = edges[0].start, edges[-1].stop
    own = np.zeros((len(jumps), stop - start), np.float32)
    for edge in edges:
        own[:, edge.start - start : edge.stop - start] = jumps[:, edge.start : edge.stop]
    typical = np.median(own, axis=0)
    variance = (typical != 0) * (_standard_error(own) ** 2 + 1e-12)  # the least certain edge closes the band
    profile = np.cumsum(typical - typical.sum() * variance / variance.sum())[:-1]
    return np.outer(_trend(own @ typical / (typical @ typical)), profile).astype(np.float32)


def _trend(strength: Array) -> Array:
    """Ones, or a line through the strength in each arc where that plainly drifts."""
    half = len(strength) // 2
    rise = np.median(strength[-half:] - strength[:half])
    if abs(rise) < max(2 * SIGNIFICANT * float(_standard_error(strength)), 0.1):
        return np.ones_like(strength)
    line = rise * np.arange(len(strength)) / (len(strength) - half)
    return np.asarray(line + np.median(strength - line), np.float32)
