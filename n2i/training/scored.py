"""The one test loop, which scores every reconstructor in the same way."""

import math
import statistics
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any, NamedTuple, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure

from n2i.data.batches import Group
from n2i.data.samples import as_groups
from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting

SSIM_REACH = 5  # pixels, from the middle of its window


class Score(NamedTuple):
    psnr: float
    ssim: float
    seconds: float


def middle_slice(image: Tensor) -> Tensor:
    return image[len(image) // 2] if image.ndim == 3 else image


def psnr(image: Tensor, truth: Tensor) -> float:
    """Of one image or volume, with data range 1."""
    return float(peak_signal_noise_ratio(image.double(), truth.double(), data_range=1.0))


def ssim(image: Tensor, truth: Tensor) -> float:
    """Of one image [row, column], with data range 1 and an 11 × 11 Gaussian window of σ = 1.5.

    Of a volume, it is that of the middle slice.
    """
    image, truth = middle_slice(image), middle_slice(truth)
    if min(image.shape) <= SSIM_REACH:
        return math.nan
    pair = image[None, None].float(), truth[None, None].float()
    return float(cast(Tensor, structural_similarity_index_measure(*pair, data_range=1.0)))


class ScoredModule(LightningModule, ABC):
    """Scores are kept by slice name and gathered at the end, whatever the batch size or process count.

    It logs `val_psnr`, `val_ssim`, `test_psnr` and `test_ssim`, and writes no file.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scores: dict[str, Score] = {}  # of the last validation or test, in the order of the data
        self.summary: dict[str, Any] = {}  # their means
        self._batches: list[dict[str, Score]] = []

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

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.score(self.groups(batch, batch_idx))

    def on_validation_epoch_end(self) -> None:
        self._summarise("val")

    def test_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        groups = self.groups(batch, batch_idx)
        if any(group.truth is None for group in groups):
            raise InputError(
                "This batch has no ground truth to test on. Give it a 'truth', or use `predict`."
            )
        return self.score(groups)

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def predict_step(self, batch: Any, batch_idx: int) -> list[tuple[str, Tensor]]:
        groups = self.groups(batch, batch_idx)
        return [(name, self._image(y, geometry, name)) for name, y, geometry, _ in slices(groups)]

    def score(self, groups: list[Group]) -> dict[str, Tensor]:
        """Score the slices that have a ground truth. Returns their images, by name."""
        images, scores = {}, {}
        for name, y, geometry, truth in slices([group for group in groups if group.truth is not None]):
            assert truth is not None
            start = time.perf_counter()
            images[name] = self._image(y, geometry, name)
            seconds, pair = time.perf_counter() - start, (images[name], truth.cpu())
            with torch.autocast("cpu", enabled=False):
                scores[name] = Score(psnr(*pair), ssim(*pair), seconds)
        self._batches.append(scores)
        return images

    def gathered(self, batches: list[dict[str, Any]]) -> dict[str, Any]:
        """From each process's values for each of its batches, all values in the order of the data."""
        rounds = zip_longest(*self.from_all(batches), fillvalue=dict[str, Any]())
        return {name: value for batches in rounds for batch in batches for name, value in batch.items()}

    def from_all(self, value: Any) -> list[Any]:
        values = [value] * self.trainer.world_size
        if len(values) > 1:
            with torch.inference_mode(False):  # Gloo writes into the tensors from another thread
                torch.distributed.all_gather_object(values, value)
        return values

    def _image(self, y: Tensor, geometry: Geometry, name: str) -> Tensor:
        with torch.autocast(self.device.type, enabled=False):
            return self.reconstruct(y, geometry, name).cpu()

    def _summarise(self, stage: str) -> None:
        self.scores, self._batches = self.gathered(self._batches), []
        self.summary = mean_scores(self.scores) if self.scores else {}
        self.log_dict({f"{stage}_{key}": value for key, value in self.summary.items()}, batch_size=1)


def slices(batch: list[Group]) -> Iterator[tuple[str, Tensor, Geometry, Tensor | None]]:
    for group in batch:
        for i, name in enumerate(group.names):
            yield name, group.sinogram[i], group.geometry, None if group.truth is None else group.truth[i]


def mean_scores(scores: dict[str, Score]) -> dict[str, float]:
    return {
        key: statistics.fmean(getattr(score, key) for score in scores.values()) for key in ("psnr", "ssim")
    }
