"""Settling the angles and the direction of the turn: the usual mistakes are tried against what is stated."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.angles import THREE_TURNS, even_angles, measured_angles, named_span
from n2i.scans.calibration.axis.center import Axis, find_axis, is_limited
from n2i.scans.calibration.axis.span import other_span
from n2i.scans.calibration.check.small_copy import DEGREES, SmallCopy, clear_sides, is_checkable
from n2i.scans.calibration.check.trial import AxisFit, fit_axis
from n2i.scans.frames import Floats, Views
from n2i.scans.raw import Angles, RawScan, Step
from n2i.scans.settings import ScanSettings

GOLDEN = (math.sqrt(5) - 1) / 2
# Each with the period that the angles wrap at.
GOLDEN_STEPS = (
    (GOLDEN * math.pi, math.pi),
    (GOLDEN * math.pi, math.tau),
    ((1 - GOLDEN) * math.tau, math.tau),
)
MORE_TURNS = (1.5, 2, 3, 4, 5)  # times the span. A view meets its mirror image again after each further turn
INTERLACED = (2, 3, 4)  # passes, each with every so many angles
TRIALS = 3  # of the mistakes, at full size
PROMISING = 0.7  # of the residual, the most that other angles may leave of a coarse copy
DOUBTFUL = 0.02  # of what changes in the views. If more is left, other orders of the angles are tried
ONE_WAY = 0.5  # of the excess: what one direction must gain over the other


class Mistake(NamedTuple):
    """Angles that the views may have in place of those listed."""

    name: str
    angles: Floats
    advice: str = "each file's angle in --geometry FILE, in the order of the files"
    unit: str | None = None


class Turn(NamedTuple):
    """The angles that suit a sinogram.

    Attributes:
        geometry: With those angles, and the stated axis.
        paired: The axis about which its rays have opposites.
        fit: None if the scan is too small for a copy.
        sign: Of the angles against those listed.
        rival: The fit of the other direction.
        unit: Of the listed angles, if the views have told it.
        doubted: Whether a warning says that other angles, or the other direction, fit better.
    """

    geometry: Geometry
    paired: Axis | None
    fit: AxisFit | None
    sign: int
    rival: AxisFit | None = None
    unit: str | None = None
    doubted: bool = False

    def beats(self, other: "Turn") -> bool:
        return bool(self.fit and other.fit and self.fit.misfit.beats(other.fit.misfit))


def find_turn(
    path: Path, sinogram: Floats, listed: Geometry, views: Views, raw: RawScan, given: ScanSettings
) -> Turn:
    """`listed` holds the angles of these `views` of the scan. It adds to the steps and the warnings."""
    stated = raw.setup.angles
    if stated is None:
        listed = measured_angles(path, sinogram, listed, even_angles(raw, listed.angles, views), raw)
    sign = -1 if (given.direction == "reversed" if given.direction else stated and stated.reversed) else 1

    def tried(angles: Floats) -> Turn:
        return _tried(sinogram, listed.replace(angles=angles), sign, given)

    angles, turn = listed.angles, tried(listed.angles)
    if (even := even_angles(raw, angles, views)) is not None and (other := tried(even)).beats(turn):
        finding = "The files' numbers have gaps, but the views fit even steps clearly better, which are used."
        raw.steps.append(Step("Gaps", finding, "measured"))
        angles, turn = even, other
    is_confirmed = turn.fit and turn.fit.is_close and not is_limited(angles)  # a short arc explains too much
    span = _other_span(sinogram, angles, listed) if stated and not is_confirmed else None
    best, mistake = turn, span
    for one in filter(None, [span, *_likely(turn, _mistakes(angles, stated, given))]):
        if (other := tried(one.angles)).beats(best):
            best, mistake = other._replace(unit=one.unit), one
    if mistake and _corrects(mistake, best is not turn, angles, raw):
        turn = best
    elif mistake:
        turn = turn._replace(doubted=True)
    if given.direction and _is_better(turn.rival, turn.fit):
        raw.warnings.append(
            f"--direction {given.direction} is used, but the views fit the other one clearly better. "
            "If edges look doubled away from the centre, leave --direction out."
        )
        turn = turn._replace(doubted=True)
    raw.steps.append(_describe_direction(turn, stated, given))
    return turn


def _tried(sinogram: Floats, listed: Geometry, sign: int, given: ScanSettings) -> Turn:
    """In the direction `sign` or, if that is open and the other fits well and clearly better, in that."""
    geometry, yaw = listed.replace(angles=sign * listed.angles), given.yaw and math.radians(given.yaw)
    paired = find_axis(sinogram, geometry)
    if not is_checkable(geometry):
        return Turn(geometry, paired, None, sign)
    fit = fit_axis(sinogram, geometry.replace(center=paired.center) if paired else geometry, yaw)
    if not geometry.divergence:
        return Turn(geometry, paired, fit, sign)
    other = geometry.replace(angles=-geometry.angles)
    other_paired = None if paired else find_axis(sinogram, other)
    start = other_paired.center if other_paired else fit.geometry.axis_column
    rival = fit_axis(sinogram, other.replace(center=start), yaw)
    if given.direction or not _is_better(rival, fit) or rival.fails:
        return Turn(geometry, paired, fit, sign, rival)
    return Turn(other, other_paired or find_axis(sinogram, other), rival, -sign, fit)


def _is_better(one_way: AxisFit | None, other_way: AxisFit | None) -> bool:
    return bool(one_way and other_way and one_way.misfit.beats(other_way.misfit, margin=ONE_WAY))


def _other_span(sinogram: Floats, angles: Floats, geometry: Geometry) -> Mistake | None:
    span = other_span(sinogram, angles, geometry.axis_spacing * geometry.divergence)
    return _spanning(angles, span) if span else None


def _spanning(angles: Floats, span: float) -> Mistake:
    turned = np.unwrap(angles) - angles[0]
    advice = f"--geometry FILE with the line 'angles: {{first: 0, last: {span:.6g}}}'"
    wider = angles[0] + turned * math.radians(span) / np.ptp(turned)
    return Mistake(named_span(span, len(angles)), wider, advice)


def _mistakes(angles: Floats, stated: Angles | None, given: ScanSettings) -> Iterator[Mistake]:
    for factor in MORE_TURNS:
        yield _spanning(angles, factor * math.degrees(np.ptp(np.unwrap(angles))))
    if stated is None:
        return
    rising, views = np.sort(angles), np.arange(len(angles))
    yield Mistake("the same angles in rising order", rising)
    for passes in INTERLACED:
        yield Mistake(
            f"an order of {passes} interlaced passes", angles[np.argsort(views % passes, kind="stable")]
        )
    for first in 0, 1:
        order = np.argsort((first + views).astype(str))
        yield Mistake("the order of files that were sorted as text (1, 10, 100, 2)", angles[order])
    for step, period in GOLDEN_STEPS:
        yield Mistake(f"golden-angle steps of {math.degrees(step):.3f}°", angles[0] + views * step % period)
    if not (stated.unit or given.angle_unit) and np.ptp(angles) > math.radians(THREE_TURNS):
        yield Mistake("the same numbers as radians", np.degrees(angles) % math.tau, unit="radians")


def _likely(turn: Turn, mistakes: Iterator[Mistake]) -> list[Mistake]:
    """The few that a coarse copy finds worth a trial."""
    fit = turn.fit
    if not fit or (fit.misfit.excess <= DOUBTFUL * fit.misfit.signal and not len(fit.outliers)):
        return []
    clear = clear_sides(fit.sinogram)

    def left(angles: Floats) -> float:
        copy = SmallCopy(fit.geometry.replace(angles=angles), clear, degree=DEGREES[0])
        return copy.misfit(fit.sinogram).changing

    ranked = sorted(((left(turn.sign * one.angles), one) for one in mistakes), key=lambda pair: pair[0])
    usual = left(fit.geometry.angles)
    return [one for residual, one in ranked[:TRIALS] if residual < PROMISING * usual]


def _corrects(mistake: Mistake, confirmed: bool, angles: Floats, raw: RawScan) -> bool:
    """A file's angles yield to others that fit clearly better. The user's stand, with a warning."""
    stated = raw.setup.angles
    taken = confirmed and (not stated or stated.origin != "given" or bool(mistake.unit))
    if taken:
        finding = f"The views fit {mistake.name} clearly better, so that is used."
        raw.steps.append(Step("Angles used", finding, "measured"))
    if stated and not mistake.unit:
        span = min(np.ptp(np.unwrap(angles)), np.ptp(angles))
        outcome = (
            ", which is used. To keep the stated ones, give them in --geometry FILE."
            if taken
            else f". The stated ones are used. If the image is wrong, give {mistake.advice}."
        )
        raw.warnings.append(
            f"The angles ({stated.source}) span {math.degrees(span):.4g}°, but the views fit "
            f"{mistake.name}{outcome}"
        )
    return taken


def _describe_direction(turn: Turn, stated: Angles | None, given: ScanSettings) -> Step:
    finding = "The angles are negated" if turn.sign < 0 else "The angles stand as listed"
    if given.direction:
        return Step("Direction", f"{finding}.", "given")
    if _is_better(turn.fit, turn.rival):
        return Step("Direction", f"{finding}: the other direction fits clearly worse.", "measured")
    finding += ", as is this format's convention" * bool(stated and stated.reversed)
    why = "neither direction fits clearly better" if turn.rival else "no view can tell"
    return Step(
        "Direction", f"{finding}. It is not confirmed: {why}. The other gives a mirror image.", "assumed"
    )
