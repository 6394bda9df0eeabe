"""Whether a method helped, in plain sentences."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from n2i.evaluation.exposure import Judgement

NOTABLE = 1.15  # a factor that is nearer to 1 than this is within chance


class Verdict(NamedTuple):
    style: str  # of the page's box
    headline: str
    reason: str

    def __str__(self) -> str:
        return f"{self.headline} {self.reason}"

    def doubted(self) -> "Verdict":
        """It is then never green."""
        reason = f"{self.reason} Read the warnings first: the held-out views share the scan's faults."
        return Verdict("mixed" if self.style == "good" else self.style, self.headline, reason)


def verdict_on(method: str, judgement: "Judgement | None", slices: Sequence[int]) -> Verdict:
    """The words "did not" stand in it if, and only if, the result is worse than smoothing."""
    if method == "fbp":
        return Verdict("plain", "This is plain FBP.", "Nothing was learned, and no noise was removed.")
    if judgement is None:
        reason = "No views were kept out to compare it with FBP, so judge it by the images."
        return Verdict("plain", "The result was not checked.", reason)
    subject, factor = {"learned": "Learning", "tv": "TV"}.get(method, method), judgement.exposure_factor
    if not math.isfinite(judgement.errors["result"]):
        return Verdict("bad", f"{subject} did not help.", "The result is not finite. Use --method fbp.")
    baseline = f"a Gaussian of {gaussian(judgement)}" if gaussian(judgement) else "plain FBP"
    basis = f"Judged in {span(slices)}, on {judgement.held_views} views kept out of the fit."
    equal = f"as good as the best smoothed FBP at {factor:.2g} times the exposure"
    if factor < 1:
        reason = f"It did not beat smoothing, and is only {equal}. Prefer {baseline}."
        return Verdict("bad", f"{subject} did not help.", f"{reason} {basis}")
    reason = f"The result is {equal}."
    if judgement.is_bound(factor):
        reason = (
            f"The result is better than the best smoothed FBP, but no exposure up to {factor:.2g} times "
            "makes up the difference: the views are too few, or that FBP has rings or blurs sharp edges. "
            "So this is no measure of the dose that could be saved."
        )
    reason += f" {basis} At this exposure, the best smoothing is {baseline}."
    style, headline = ("good", "helped") if factor > NOTABLE else ("plain", "was about as good as smoothing")
    for material, part in judgement.material_factors.items():
        if part < 1 / NOTABLE:
            style, headline = "mixed", f"{headline.removesuffix(', in part')}, in part"
            reason += f" In {material} material smoothing is better ({part:.2g} times): check it against FBP."
    return Verdict(style, f"{subject} {headline}.", reason)


def gaussian(judgement: "Judgement") -> str:
    """Empty if the best is none."""
    within, along = judgement.smoothing, judgement.axial_smoothing
    if not (within or along):
        return ""
    return f"σ = {within:g} pixels" + (f", and {along:g} along the axis" if along else "")


def span(slices: Sequence[int]) -> str:
    return f"slices {slices[0]} to {slices[-1]}" if len(slices) > 1 else f"slice {slices[0]}"
