"""Reconstructors that need no training, in the test loop."""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn

from n2i import __version__
from n2i.baselines import FBPFamily, TVFamily
from n2i.data.module import Sinograms
from n2i.errors import InputError
from n2i.files import write_csv, write_text
from n2i.fingerprints import digest
from n2i.physics.backends import BackendName
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform
from n2i.training.scored import ScoredModule, psnr, slices


class Baseline(ScoredModule):
    """A fixed reconstructor.

    Args:
        baseline: Such as n2i.baselines.FBP or n2i.baselines.TV.
        backend: Of the ray transform.
    """

    def __init__(self, baseline: nn.Module, backend: BackendName = "auto") -> None:
        super().__init__()
        self.baseline, self.backend = baseline, backend

    def reconstruct(self, y: Tensor, geometry: Geometry, name: str) -> Tensor:
        return self.baseline(y, RayTransform(geometry, self.backend))

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"note": getattr(self.baseline, "note", None)}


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
        data: Sinograms,
        pick: Literal["validation", "test", "slice"] = "validation",
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(data, Sinograms):
            raise InputError(
                "A sweep needs slices of ground truth. For a scan, use `n2i reconstruct --method tv`."
            )
        self.family, self.data, self.pick, self.backend = sweep, data, pick, backend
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
        return super().facts() | {"uses_ground_truth": uses.get(self.pick), "setting": setting}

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
        kept = self.data.cache / f"sweep-{key}.json"  # the two ways to pick from one sweep share it
        if self.trainer.strategy.broadcast(kept.exists()):
            self.curves = json.loads(kept.read_text(encoding="utf-8"))
        else:
            self.curves = self.gathered(self._curves(part))
        if self.trainer.is_global_zero:
            write_text(kept, json.dumps(self.curves))
            rows = (
                {"slice": name, **setting, "psnr": value}
                for name, curve in self.curves.items()
                for setting, value in zip(self.family.settings, curve, strict=True)
            )
            write_csv(Path(self.trainer.default_root_dir, "sweep.csv"), rows)

    def _curves(self, part: str) -> list[dict[str, list[float]]]:
        batches = self.data.batches(part)
        return [
            {name: self._curve(y, geometry, truth) for name, y, geometry, truth in slices(batches[number])}
            for number in range(len(batches))
        ]

    def _curve(self, y: Tensor, geometry: Geometry, truth: Tensor | None) -> list[float]:
        assert truth is not None
        images = self.family.images(y.to(self.device), RayTransform(geometry, self.backend))
        return [psnr(image.cpu(), truth) for image in images]
