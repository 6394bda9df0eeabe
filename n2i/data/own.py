"""A user's own DataModule, with what the commands ask of any data: names, fingerprints and early checks."""

from collections.abc import Iterator, Sized
from itertools import islice
from typing import Any, Literal

from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng

from n2i.data.batches import Group
from n2i.data.samples import FORM, as_groups
from n2i.data.truth import EmptyPartError, content_mark
from n2i.errors import InputError
from n2i.fingerprints import digest
from n2i.physics.splits import Splitting

LOADERS = {  # each part's method, and the stage of `setup` that makes it
    "train": ("train_dataloader", "fit"),
    "validation": ("val_dataloader", "fit"),
    "test": ("test_dataloader", "test"),
}
MAX_BATCHES = 100  # that are read of a loader with no length


class OwnData(LightningDataModule):
    """What `--data mine.Module` makes. The loaders' batches are those of `n2i.data.collate`.

    Args:
        module: The DataModule. `--data.KEY` sets its arguments.
        split: Sets of views seen : sets held out.
        test_on: The part that `test` scores and `predict` writes.
    """

    has_truth = True  # or else its batches say so

    def __init__(
        self,
        module: LightningDataModule,
        split: str | int = "3:1",
        test_on: Literal["test", "validation"] = "test",
    ) -> None:
        super().__init__()
        self.module, self.splitting, self.test_on = module, Splitting.parse(split), test_on
        self.label = f"{type(module).__module__}.{type(module).__qualname__}"
        if isinstance(getattr(module, "splitting", None), Splitting):  # it is a subclass of one of n2i's
            module.splitting = self.splitting  # type: ignore[attr-defined]
        self._stages: set[str] = set()
        self._contents: dict[str, list[tuple[str, str]]] = {}

    def train_dataloader(self) -> Any:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("validation")

    def test_dataloader(self) -> Any:
        return self._loader(self.test_on)

    predict_dataloader = test_dataloader

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return self.module.on_before_batch_transfer(batch, dataloader_idx)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return self.module.on_after_batch_transfer(batch, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        return self.module.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.module.load_state_dict(state_dict)

    def teardown(self, stage: str) -> None:
        while self._stages:
            self.module.teardown(self._stages.pop())

    def names(self, part: str) -> list[str]:
        return [name for name, _ in self._read(part)]

    def fingerprint(self, part: str, count: int | None = None) -> str:
        """Of the slices, in any order. Of those that train, which may be drawn anew, only of a shape."""
        return digest(sorted(mark for _, mark in self._read(part)[:count]))

    def describe(self) -> str:
        [(_, shape)] = self._read("train")
        return (
            f"Data: {self.label}, with sinograms of {shape}. {len(self.names('validation'))} slices validate."
        )

    def _loader(self, part: str) -> Any:
        method, stage = LOADERS[part]
        if not is_overridden(method, self.module, LightningDataModule):
            raise EmptyPartError(
                f"{self.label} has no {method}. Write `def {method}(self)`, to return a DataLoader of its "
                f"{part} slices with `collate_fn=n2i.data.collate`."
            )
        self.module.trainer = self.trainer
        if not self._stages:
            self.module.prepare_data()
        if stage not in self._stages:
            self.module.setup(stage)
            self._stages.add(stage)
        return getattr(self.module, method)()

    def _read(self, part: str) -> list[tuple[str, str]]:
        """Each slice's name and mark, once, and with no effect on the random numbers that follow."""
        if part not in self._contents:
            loader = self._loader(part)
            with isolate_rng():
                singles = self._singles(loader, f"{self.label}.{LOADERS[part][0]}")
                if part == "train":
                    found = [("", str(one.geometry.sinogram_shape)) for one in islice(singles, 1)]
                else:
                    found = [(one.names[0], _mark(one)) for one in singles]
            if not found:
                raise EmptyPartError(
                    f"{self.label}.{LOADERS[part][0]} gives no batch. Give it one slice or more."
                )
            self._contents[part] = found
        return self._contents[part]

    def _singles(self, loader: Any, source: str) -> Iterator[Group]:
        if not hasattr(loader, "__iter__"):
            raise InputError(f"{source} returned {type(loader).__name__}. Return a DataLoader.")
        is_finite = isinstance(getattr(loader, "dataset", loader), Sized)
        try:
            for number, batch in enumerate(islice(loader, None if is_finite else MAX_BATCHES)):
                batch = self.on_after_batch_transfer(self.on_before_batch_transfer(batch, 0), 0)
                for group in as_groups(batch, f"{number}.0", self.splitting):
                    yield from group.singles()
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        except TypeError as error:
            if "default_collate" not in str(error):
                raise
            raise InputError(
                f"{source}: its DataLoader needs `collate_fn=n2i.data.collate`. {FORM}"
            ) from error


def _mark(single: Group) -> str:
    arrays = [content_mark(x.cpu()) for x in (single.sinogram, single.truth) if x is not None]
    return digest([single.geometry.to_dict(), arrays])
