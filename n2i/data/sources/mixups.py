"""What lies in researchers' folders beside the slices, and would be trained on without a word."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from statistics import fmean

from n2i.data.sources.image_files import KINDS, kind_of, open_stack
from n2i.data.sources.image_stack import NoImageError
from n2i.data.sources.values import Levels
from n2i.errors import InputError

MASK_WORD = re.compile(r"(mask|label|seg|segmentation|annotation)s?(tr|ts)?")  # nnU-Net has labelsTr
FEW_VALUES, MANY_VALUES = 16, 64  # a mask has no more than the one, and a slice more than the other
OVERRIDE = "If n2i is wrong, pass `--data.check false`."
CHOOSE = (
    "Name the folder of the slices alone, or choose them with a pattern, such as `--data.files 'images/*'`."
)
log = logging.getLogger(__name__)


def of_one_kind(root: Path, paths: Sequence[Path], dataset: str | None) -> list[Path]:
    """Without the odd preview or table. Files of another format that could be slices too are refused."""
    kinds = {path: kind_of(path) for path in paths}
    kind = next(kind for kind in KINDS if kind in kinds.values())
    chosen, others = [path for path in paths if kinds[path] == kind], [p for p in paths if kinds[p] != kind]
    shapes = [shape for path in others if (shape := _shape(path, dataset, InputError))]
    if not shapes:
        return chosen
    own = [shape for path in chosen if (shape := _shape(path, dataset, NoImageError))]
    if not own:
        return of_one_kind(root, others, dataset)
    if own[0][1:] in {shape[1:] for shape in shapes} or sum(s[0] for s in shapes) >= sum(s[0] for s in own):
        counts = " and ".join(f"{count} {name}" for name, count in Counter(kinds.values()).items())
        raise InputError(
            f"{root}: it holds {counts} files, such as {others[0].relative_to(root)}, and two formats "
            f"need not share a scale. Choose one, as by `--data.files '*{chosen[0].suffix}'`, "
            "or read them all with `--data.check false`."
        )
    return chosen


def check_names(root: Path, paths: Collection[Path]) -> None:
    masks = [path for path in paths if any(map(MASK_WORD.fullmatch, _words(path.relative_to(root))))]
    if 0 < len(masks) < len(paths):
        raise InputError(
            f"{masks[0]}: by their names, {len(masks)} of the {len(paths)} files are masks or labels, and no "
            f"slices. {CHOOSE} {OVERRIDE}"
        )


def check_contents(scans: Mapping[Path, Collection[Levels]]) -> None:
    distinct = {path: max(each.distinct for each in levels) for path, levels in scans.items()}
    for path, count in distinct.items():
        if count <= FEW_VALUES and max(distinct.values()) > MANY_VALUES:
            raise InputError(
                f"{path}: its images have only {count:.0f} values, unlike the others, so they seem to "
                f"be masks or labels. {CHOOSE} {OVERRIDE}"
            )
    alike = [path for path, levels in scans.items() if fmean(each.has_views for each in levels) > 0.5]
    advice = "n2i simulates scans of slices here. To train on measured ones, add a geometry.yaml beside them."
    for path in alike:
        is_named_so = any(word.startswith("sino") for word in _words(Path(path.name)))
        if is_named_so or fmean(each.closes for each in scans[path]) > 0.5:
            raise InputError(
                f"{path}: these are sinograms by their looks, and no slices. {advice} {OVERRIDE}"
            )
    if alike:
        log.warning(
            "Warning: %s: these may be sinograms: all their rows hold the same mass. %s", alike[0], advice
        )


def _shape(path: Path, dataset: str | None, passed_over: type[InputError]) -> tuple[int, ...] | None:
    try:
        return open_stack(path, dataset).shape[:3]
    except passed_over:
        return None


def _words(path: Path) -> list[str]:
    return re.findall(r"[a-z]+", path.as_posix().lower())
