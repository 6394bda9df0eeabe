"""What the study does around its runs: the data, the two measurements on images, and the report."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import yaml

from n2i.baselines import TV
from n2i.data.module import Sinograms
from n2i.data.sources.walnuts import DEFAULT_FOLDER
from n2i.evaluation import features, generalisation
from n2i.passes.progress import Progress
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform
from n2i.report.study_page import write_report
from n2i.scans import Scan, is_scan
from n2i.scans.reading import read_circle
from n2i.studies.dashboard import log_results
from n2i.studies.workers import Runner
from n2i.training.loading import load

SCANNED_WALNUT = 8  # a test walnut, whose own projections are the paper's measured scan
NETWORKS = ("unet_min", "unet_max", "lpd_min", "lpd_max", "best")
COARSE_COLUMNS = 96  # about as many as the smoke budget leaves of a measured scan


def fetch_walnuts(runner: Runner, every: int, projections: bool) -> str:
    runner("download", ["walnuts", f"--every={every}"])
    if projections:
        runner("download", ["walnuts", f"--every={every}", f"--walnuts={SCANNED_WALNUT}", "--projections"])
    return str(DEFAULT_FOLDER)


def open_scan(path: Path | None, walnuts: str, coarse: bool, progress: Progress) -> Scan | None:
    """The measured scan, read before the long runs so that a fault in it shows at once."""
    own = Path(walnuts, f"Walnut{SCANNED_WALNUT}")
    if path is None and not (own.exists() and is_scan(own)):
        progress.say(
            "No measured scan is named (--scan, or SCAN=), so the report will have no generalisation study."
        )
        return None
    scan = read_circle(path or own)
    return (
        read_circle(path or own, binning=max(1, scan.geometry.detectors // COARSE_COLUMNS))
        if coarse
        else scan
    )


def close(runs: Path, scan: Scan | None, progress: Progress) -> Path:
    if scan and not any((runs / "generalisation").glob("[!.]*")):
        progress.say(f"Applying the networks to {scan.path}.")
        trained = [name for name in NETWORKS if (runs / name).is_dir()]
        generalisation.measure({name: load(runs / name).reconstruct for name in trained}, scan, runs)
    if not any((runs / "features").glob("[!.]*")):
        progress.say("Planting holes and specks in the test slices.")
        _plant_features(runs)
    page = write_report(runs)
    log_results(runs)
    return page


def _plant_features(runs: Path) -> None:
    def config(name: str) -> Any:
        return yaml.safe_load((runs / name / "config.yaml").read_text(encoding="utf-8"))

    data = Sinograms(**config("tv")["data"])
    picked = json.loads((runs / "tv/metrics.json").read_text(encoding="utf-8")).get("setting")
    entries = data.entries("test")
    methods = {
        "FBP": _on_arrays(lambda y, A: A.replace(weighting="odl").fbp(y)),
        "TV": _on_arrays(TV(**picked or config("tv")["model"]["baseline"]["init_args"])),
        **{f"The {name} weights": load(name).reconstruct for name in ("walnut", "general")},
    }
    images = [shard.read("images", position) for shard, position in entries]
    geometry = entries[0].shard.geometry
    A, noises = RayTransform(geometry), dict[int, Any]()

    def simulate(image: Any, seed: int) -> Any:
        """The noise of a seed's first image, the bare one, is used again for those with features."""
        clean = A(torch.tensor(image)).numpy()
        return clean + noises.setdefault(seed, data.simulation.scan(image, str(seed)) - clean)

    features.measure(methods, images, simulate, geometry, runs)


def _on_arrays(
    reconstruct: Callable[[torch.Tensor, RayTransform], torch.Tensor],
) -> Callable[[Any, Geometry], Any]:
    return lambda y, geometry: reconstruct(torch.tensor(y), RayTransform(geometry)).numpy()
