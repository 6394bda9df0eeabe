"""Reconstructors that need no training, in the test loop."""

import json
import statistics
from pathlib import Path
from typing import Any, Literal

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn

from n2i import __version__
from n2i.baselines import FBPFamily, TVFamily
from n2i.baselines.tv_weight import lowest_octave
from n2i.data.batches import Group
from n2i.data.truth import EmptyPartError
from n2i.errors import InputError
from n2i.files import write_csv, write_text
from n2i.fingerprints import digest
from n2i.physics.backends import BackendName
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform
from n2i.training.scored import ScoredModule, SliceKey, image_psnr

MAX_OCTAVES = 16  # on either side of where tuning starts
AT_AN_END = "Its best α is at an end of the sweep, so a better one may lie beyond. Widen model.sweep."


class Baseline(ScoredModule):
    """A reconstructor with no weights.

    Args:
        baseline: Such as n2i.baselines.FBP or n2i.baselines.TV.
        backend: Of the ray transform.
        tune: The name of a positive number of the baseline's, such as "alpha". From the value that it has,
            the best is sought on the validation slices: by PSNR, or else by the views kept out.
        data: That has those slices.
    """

    def __init__(
        self,
        baseline: nn.Module,
        backend: BackendName = "auto",
        tune: str | None = None,
        data: LightningDataModule | None = None,
    ) -> None:
        super().__init__()
        self.baseline, self.backend, self.tune, self.data = baseline, backend, tune, data
        self.setting: dict[str, float] | None = None
        self.note: str | None = None
        if tune and not (isinstance(start := getattr(baseline, tune, None), int | float) and start > 0):
            raise InputError(
                f"model.tune is {tune}, but the baseline has no such positive number. Give one, or null."
            )

    def reconstruct(self, y: Tensor, geometry: Geometry, name: str) -> Tensor:
        return self.baseline(y, RayTransform(geometry, self.backend))

    def facts(self) -> dict[str, Any]:
        note = self.note or getattr(self.baseline, "note", None)
        return super().facts() | {"note": note, "setting": self.setting}

    def on_test_start(self) -> None:
        if not self.tune or self.setting or self.data is None:
            return
        name, start = self.tune, getattr(self.baseline, self.tune)
        try:
            batches = [self.groups(batch, number) for number, batch in enumerate(self.data.val_dataloader())]
        except EmptyPartError:
            self.note = f"There are no validation slices to tune {name} on, so it is {start:g} as given."
            return

        def error(octave: int) -> float:
            setattr(self.baseline, name, start * 2.0**octave)
            singles = [[one for group in batch for one in group.singles()] for batch in batches]
            errors = [
                {SliceKey.of(one, 0): self._error(one.to(self.device)) for one in batch} for batch in singles
            ]
            return statistics.fmean(self.gathered(errors).values())

        self.setting = {name: float(f"{start * 2 ** lowest_octave(error, MAX_OCTAVES):.3g}")}
        setattr(self.baseline, name, self.setting[name])

    on_validation_start = on_predict_start = on_test_start

    def _error(self, single: Group) -> float:
        given = _for_tuning(single)
        return -image_psnr(self._image(given.sinogram[0], given.geometry, ""), single)


class TunedBaseline(ScoredModule):
    """The member of a family of baselines that has the best PSNR.

    Args:
        sweep: The family.
        data: The slices to pick on, which must include those that it then reconstructs unless it picks on
            the validation slices.
        pick: One setting from the "validation" slices; one from the "test" slices; or one for each "slice".
            The last two look at the ground truth that they are scored on, as the paper's TV does.
        backend: Of the ray transform.
    """

    def __init__(
        self,
        sweep: FBPFamily | TVFamily,
        data: LightningDataModule,
        pick: Literal["validation", "test", "slice"] = "validation",
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        self.family, self.pick, self.backend = sweep, pick, backend
        self.data: Any = data
        self.curves: dict[str, list[float]] = {}

    def reconstruct(self, y: Tensor, geometry: Geometry, name: str) -> Tensor:
        best = int(np.argmax(self.curves[name])) if self.pick == "slice" else self._best_on_average()
        return self.family.member(best)(y, RayTransform(geometry, self.backend))

    def facts(self) -> dict[str, Any]:
        uses = {
            "test": "to pick its setting on the test slices",
            "slice": "to pick a setting for each test slice",
        }
        setting = None if self.pick == "slice" else self.family.settings[self._best_on_average()]
        ends = (0, len(self.family.settings) - 1) if isinstance(self.family, TVFamily) else ()
        note = AT_AN_END if self._best_on_average() in ends else None
        return super().facts() | {"uses_ground_truth": uses.get(self.pick), "setting": setting, "note": note}

    def on_test_start(self) -> None:
        self._sweep(self.data.test_on)

    def on_validation_start(self) -> None:
        self._sweep("validation")

    def on_predict_start(self) -> None:
        self._sweep(self.data.test_on)

    def _best_on_average(self) -> int:
        return int(np.mean(list(self.curves.values()), axis=0).argmax())

    def _sweep(self, scored_part: str) -> None:
        part = "validation" if self.pick == "validation" else scored_part
        key = digest([self.data.fingerprint(part), self.family.settings, self.backend, __version__])
        cache = getattr(self.data, "cache", None)
        kept = cache and cache / f"sweep-{key}.json"  # the two ways to pick from one sweep share it
        if kept and self.trainer.strategy.broadcast(kept.exists()):
            self.curves = json.loads(kept.read_text(encoding="utf-8"))
        else:
            self.curves = self.gathered(self._curves(part))
        if self.trainer.is_global_zero:
            if kept:
                write_text(kept, json.dumps(self.curves))
            rows = (
                {"slice": name, **setting, "psnr": value}
                for name, curve in self.curves.items()
                for setting, value in zip(self.family.settings, curve, strict=True)
            )
            write_csv(Path(self.trainer.default_root_dir, "sweep.csv"), rows)

    def _curves(self, part: str) -> list[dict[str, list[float]]]:
        loader = self.data.val_dataloader() if part == "validation" else self.data.test_dataloader()
        return [
            {
                one.names[0]: self._curve(one)
                for group in self.groups(batch, number)
                for one in group.singles()
            }
            for number, batch in enumerate(loader)
        ]

    def _curve(self, single: Group) -> list[float]:
        given = _for_tuning(single)
        images = self.family.images(
            given.sinogram[0].to(self.device), RayTransform(given.geometry, self.backend)
        )
        return [image_psnr(image, single) for image in images]


def _for_tuning(single: Group) -> Group:
    if single.truth is None and not single.kept_out:
        raise InputError(
            "These slices have no truth to tune on. Use --config fbp, or tv with --model.tune null."
        )
    return single.seen() if single.kept_out else single
