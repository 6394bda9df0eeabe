"""What tells one result from another: its settings, against those of its run and of its experiment."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from inspect import Parameter, signature
from pydoc import locate
from typing import Any

from n2i.fingerprints import digest
from n2i.physics.splits import Splitting
from n2i.training.experiments import EXPERIMENTS, read_config
from n2i.training.model import Inference

DEFAULT = "default"  # the name of the result whose settings are the run's own
MAX_NAME = 60
OF_TRAINING = re.compile(
    r"optimizer|lr_scheduler|seed_everything|data\.scattered|model\.(augment|optimizer|learning_rate|warmup_steps)"
    r"|trainer\.(max_|min_|val_check|gradient_clip|accumulate|precision)"
)
OF_SPEED = re.compile(r"data\.(cache|num_workers|start_method|batch_size)|model\.network\.recompute")
OF_THE_WEIGHTS = re.compile(r"model\.(network|objective|weighting)|data\.split")
OF_THE_METHOD = re.compile(r"model\.(?!backend)|data\.split")
Settings = dict[str, Any]


def flattened(config: Mapping[str, Any], prefix: str = "") -> Settings:
    """Under the names of the flags: {"model.network": "n2i.networks.UNet", "model.network.depth": 2, …}."""
    settings: Settings = {}
    for key, value in config.items():
        name = prefix if key in ("class_path", "init_args") else f"{prefix}.{key}".removeprefix(".")
        settings |= flattened(value, name) if isinstance(value, Mapping) else {name: value}
    return settings


def deciding(config: Mapping[str, Any]) -> Settings:
    """The settings that a test's scores depend on."""
    return {
        key: value
        for key, value in flattened(config).items()
        if key.startswith(("model.", "data.", "trainer.limit_test_batches"))
        and not (OF_TRAINING.match(key) or OF_SPEED.match(key))
    }


def condition(settings: Settings, reference: Settings) -> Settings:
    """Those that differ from the run's own. What describes the weights is the checkpoint's in any case."""
    return {
        key: value for key, value in _changed(settings, reference).items() if not OF_THE_WEIGHTS.match(key)
    }


def departures(settings: Settings, name: str) -> Settings:
    """How the method differs from the shipped experiment of that name."""
    if not (path := EXPERIMENTS / f"{name}.yaml").is_file():
        return {}
    shipped = flattened({"model": asdict(Inference())}) | flattened(read_config(path))
    for role in ("network", "objective", "baseline", "sweep"):
        if kind := shipped.get(f"model.{role}"):
            parameters = signature(locate(kind)).parameters.values()  # type: ignore[arg-type]
            shipped = {
                f"model.{role}.{p.name}": p.default for p in parameters if p.default is not Parameter.empty
            } | shipped
        elif f"model.{role}" in settings:
            shipped[f"model.{role}"] = None
    return {key: value for key, value in _changed(settings, shipped).items() if OF_THE_METHOD.match(key)}


def result_name(condition: Settings) -> str:
    """A folder's name, such as "data.noise=0.2,model.symmetries=8"."""
    text = ",".join(f"{key}={value}" for key, value in sorted(condition.items()))
    if re.fullmatch(rf"[a-z0-9_.,=+-]{{0,{MAX_NAME}}}(?<!\.)", text):
        return text or DEFAULT
    short = ",".join(
        f"{key.rpartition('.')[2]}={value}" for key, value in sorted(condition.items(), reverse=True)
    )
    return f"{re.sub(r'[^A-Za-z0-9_.,=+-]+', '_', short)[:MAX_NAME]}-{digest(text)[:6]}"


def _changed(settings: Settings, reference: Settings) -> Settings:
    """Of a class that has been replaced, only its name."""
    changed = {
        key: value
        for key, value in settings.items()
        if key in reference and _plain(key, value) != _plain(key, reference[key])
    }
    return {key: value for key, value in changed.items() if key.rpartition(".")[0] not in changed}


def _plain(key: str, value: Any) -> Any:
    if key == "data.split":
        return Splitting.parse(value)
    return list(value) if isinstance(value, tuple) else value
