"""The one test loop, which scores every reconstructor in the same way."""

import math
import statistics
import time
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any, NamedTuple, TypeVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure

from n2i.data.batches import Group
from n2i.data.samples import as_groups
from n2i.data.truth import content_mark
from n2i.errors import InputError
from n2i.objectives.held_out import view_error
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting
from n2i.physics.transform import RayTransform

SSIM_REACH = 5  # pixels, from the middle of its window
Key = TypeVar("Key")


class Score(NamedTuple):
    psnr: float
    ssim: float
    seconds: float
    mark: str = ""  # of its truth
    data_range: float = 1.0


class SliceKey(NamedTuple):
    """Slices of one name stay apart, and one that a sampler repeats to fill a batch counts once."""

    loader: int
    name: str
    content: str

    @classmethod
    def of(cls, single: Group, loader: int) -> "SliceKey":
        return cls(loader, single.names[0], content_mark(single.sinogram.cpu()))


def middle_slice(image: Tensor) -> Tensor:
    return image[len(image) // 2] if image.ndim == 3 else image


def psnr(image: Tensor, truth: Tensor) -> float:
    """Of one image or volume, with data range 1. Where the truth is NaN, nothing is scored."""
    known = ~truth.isnan()
    return float(peak_signal_noise_ratio(image[known].double(), truth[known].double(), data_range=1.0))


def ssim(image: Tensor, truth: Tensor) -> float:
    """Of one image [row, column], with data range 1 and an 11 × 11 Gaussian window of σ = 1.5.

    Of a volume, it is that of the middle slice.
    """
    image, truth = middle_slice(image), middle_slice(truth)
    if min(image.shape) <= SSIM_REACH:
        return math.nan
    known = ~truth.isnan()
    image, truth = (each.where(known, 0)[None, None].float() for each in (image, truth))
    mean, local = structural_similarity_index_measure(image, truth, data_range=1.0, return_full_image=True)  # type: ignore[misc]
    return float(mean if known.all() else local[0, 0][known].mean())


def method_input(single: Group) -> Group:
    """A slice with no truth is scored on its held views, which the method must then not see."""
    return single.seen() if single.truth is None else single


def image_psnr(image: Tensor, single: Group) -> float:
    """Against the slice's truth. Without one, of the ramp-weighted error on its held views."""
    image, peak = image.cpu(), data_range(single)
    if single.truth is not None:
        return psnr(image / peak, single.truth[0].cpu() / peak)
    return float(-10 * (view_error(image, *_held(single)) / peak**2).log10())


def image_ssim(image: Tensor, single: Group) -> float:
    """Against the slice's truth. Without one, of its held views."""
    image, peak = image.cpu(), data_range(single)
    if single.truth is not None:
        return ssim(image / peak, single.truth[0].cpu() / peak)
    y, A = _held(single)
    return ssim(A(image) / y.abs().max(), y / y.abs().max())


def _held(single: Group) -> tuple[Tensor, RayTransform]:
    views = single.split.held
    return single.sinogram[0][..., views, :].cpu(), RayTransform(single.geometry[views])


class ScoredModule(LightningModule, ABC):
    """Scores are kept by slice and gathered at the end, whatever the batch size or process count.

    It logs `val_psnr`, `val_ssim`, `test_psnr` and `test_ssim`, and writes no file.

    Attributes:
        scores: Of the last validation or test, by name, in the order of the data.
        summary: Their means.
        overlap: The names of the slices in that test which the method had met before. They are not among
            the scores, unless there are no others: `scored_overlap` then says so.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scores: dict[str, Score] = {}
        self.summary: dict[str, Any] = {}
        self.overlap: list[str] = []
        self.scored_overlap = False
        self._batches: list[dict[SliceKey, Score]] = []

    @abstractmethod
    def reconstruct(self, y: Tensor, geometry: Geometry, name: str) -> Tensor:
        """The image of the slice of that name."""

    def facts(self) -> dict[str, Any]:
        """What metrics.json says of the method."""
        return {
            "steps": 0,
            "parameters": 0,
            "training_seconds": 0.0,
            "uses_ground_truth": None,
            "setting": None,
        }

    def groups(self, batch: Any, batch_idx: int) -> list[Group]:
        return as_groups(batch, f"{batch_idx}.{self.global_rank}", Splitting(1, 1))

    def setup(self, stage: str) -> None:
        """Nothing is carried over from an earlier call of a Trainer, which may have had other data."""
        self._batches = []

    def has_met(self, name: str, mark: str) -> bool:
        """Whether a test slice had a part in making the method."""
        return False

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.score(self.groups(batch, batch_idx), dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._summarise("val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        groups = self.groups(batch, batch_idx)
        if any(group.truth is None and not group.kept_out for group in groups):
            raise InputError(
                "This batch has no ground truth to test on. Give it a 'truth', or use `predict`."
            )
        return self.score(groups, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> list[tuple[str, Tensor]]:
        groups = self.groups(batch, batch_idx)
        return [(name, self._image(y, geometry, name)) for name, y, geometry, _ in slices(groups)]

    def score(self, groups: list[Group], loader: int = 0) -> dict[str, Tensor]:
        """Score the slices that have a ground truth, and in a test all. Returns their images, by name."""
        images, scores = {}, {}
        scored = [group for group in groups if group.truth is not None or self.trainer.testing]
        for single in (one for group in scored for one in group.singles()):
            name, y, geometry, truth = next(slices([method_input(single)]))
            start = time.perf_counter()
            images[name] = self._image(y, geometry, name)
            seconds, mark = time.perf_counter() - start, "" if truth is None else content_mark(truth.cpu())
            with torch.autocast("cpu", enabled=False):
                pair = image_psnr(images[name], single), image_ssim(images[name], single)
            scores[SliceKey.of(single, loader)] = Score(*pair, seconds, mark, data_range(single))
        self._batches.append(scores)
        return images

    def gathered(self, batches: list[dict[Key, Any]]) -> dict[Key, Any]:
        """From each process's values for each of its batches, all values in the order of the data."""
        rounds = zip_longest(*self.from_all(batches), fillvalue=dict[Key, Any]())
        return {key: value for batches in rounds for batch in batches for key, value in batch.items()}

    def log_means(self, values: dict[SliceKey, dict[str, float]], prefix: str) -> dict[str, float]:
        """Logs and returns the means over all slices. Of several loaders, it logs each one's too."""
        means, loaders = _means(list(values.values())), sorted({key.loader for key in values})
        logged = {f"{prefix}_{name}": mean for name, mean in means.items()}
        for loader in loaders if len(loaders) > 1 else ():
            own = _means([each for key, each in values.items() if key.loader == loader])
            logged |= {f"{prefix}_{name}/dataloader_idx_{loader}": mean for name, mean in own.items()}
        for name, mean in logged.items():
            self.log(name, mean, prog_bar=name == "val_loss", batch_size=1, add_dataloader_idx=False)
        return means

    def from_all(self, value: Any) -> list[Any]:
        values = [value] * self.trainer.world_size
        if len(values) > 1:
            with torch.inference_mode(False):  # Gloo writes into the tensors from another thread
                torch.distributed.all_gather_object(values, value)
        return values

    def _image(self, y: Tensor, geometry: Geometry, name: str) -> Tensor:
        """Outside Lightning's inference mode, in which a network could take no gradient of its own."""
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            return self.reconstruct(y.clone() if y.is_inference() else y, geometry, name).cpu()

    def _summarise(self, stage: str) -> None:
        scores, self._batches = self.gathered(self._batches), []
        met = [key for key, score in scores.items() if stage == "test" and self.has_met(key.name, score.mark)]
        self.overlap, self.scored_overlap = [key.name for key in met], 0 < len(met) == len(scores)
        if not self.scored_overlap:
            scores = {key: score for key, score in scores.items() if key not in met}
        if met:
            outcome = "These scores are not those of new data" if self.scored_overlap else "They are left out"
            warnings.warn(
                f"The weights were trained or chosen on {listed(self.overlap)}. {outcome}.", stacklevel=2
            )
        self.scores = dict(zip(_distinct([key.name for key in scores]), scores.values(), strict=True))
        values = {key: {"psnr": score.psnr, "ssim": score.ssim} for key, score in scores.items()}
        self.summary = self.log_means(values, stage)


def data_range(single: Group) -> float:
    return float(single.extras["data_range"].max()) if "data_range" in single.extras else 1.0


def listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def slices(batch: list[Group]) -> Iterator[tuple[str, Tensor, Geometry, Tensor | None]]:
    for group in batch:
        for i, name in enumerate(group.names):
            yield name, group.sinogram[i], group.geometry, None if group.truth is None else group.truth[i]


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: statistics.fmean(row[name] for row in rows if name in row) for name in names}


def _distinct(names: list[str]) -> Iterator[str]:
    counts = Counter[str]()
    for name in names:
        counts[name] += 1
        yield name if counts[name] == 1 else f"{name} ({counts[name]})"
