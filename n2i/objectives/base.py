"""What every objective is handed, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from n2i.physics.splits import Split
from n2i.physics.transform import RayTransform

Reconstructor = Callable[[Tensor, RayTransform], Tensor]
Loss = Tensor | Mapping[str, Tensor]


class _Views(NamedTuple):
    sinogram: Tensor  # [batch, view, detector], or [batch, detector row, view, column] of volumes
    transform: RayTransform
    split: Split
    generator: torch.Generator  # on the CPU; the only source of randomness, so that runs resume exactly


class Batch(_Views):
    """Noisy scans and a split of their views: `y, A, split, generator = batch`. The ground truth is not here.

    The keywords below are attributes too. The first three broadcast against the sinogram.

    Attributes:
        scale: The measured line integrals are `sinogram * scale`.
        sigma: Of Gaussian noise, in the units of `sinogram`. None if it is not known.
        photons: In each ray of the open beam. None if they are not known.
        extras: The other keys of the loader's batch.
    """

    scale: Tensor | float = 1.0
    sigma: Tensor | None = None
    photons: Tensor | None = None
    extras: Mapping[str, Any] = MappingProxyType({})

    def __new__(cls, *views: Any, **known: Any) -> Self:
        notes = {key: known.pop(key) for key in Batch.__annotations__ if key in known}
        batch = super().__new__(cls, *views, **known)
        vars(batch).update(notes)
        return batch

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)


class Callback:
    """What an objective keeps from step to step. Each fit gets a new one, and checkpoints hold its state."""

    def on_train_batch(self, model: Any, batch: Any, progress: float, augment: bool) -> Any:
        """What to train on in place of the loader's batch, when `progress` of the run is done."""
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class Objective(ABC):
    """A loss that trains any reconstructor, and the way to apply a reconstructor so trained."""

    @abstractmethod
    def __call__(self, reconstruct: Reconstructor, batch: Batch) -> Loss:
        """The loss, as a mean over the batch; or named terms, which are logged.

        Their sum is then the loss, unless one of them is called "loss".
        """

    def validation_loss(self, reconstruct: Reconstructor, batch: Batch) -> Loss:
        """What picks the best checkpoint. By default it is the loss itself."""
        return self(reconstruct, batch)

    def infer(
        self, reconstruct: Reconstructor, y: Tensor, A: RayTransform, splits: Sequence[Split]
    ) -> Tensor:
        """The image of a whole scan. By default the reconstructor runs once, on all views."""
        return reconstruct(y, A)

    def make_callback(self) -> Callback:
        """An objective itself has no state. One that needs some keeps it in its callback."""
        return Callback()


def split_average(reconstruct: Reconstructor, y: Tensor, A: RayTransform, splits: Sequence[Split]) -> Tensor:
    """The mean of the images made from the seen views of each split."""
    images = (reconstruct(y[..., seen, :], A[seen]) for seen, _ in splits)
    return sum(images, y.new_zeros(())) / len(splits)
