"""Settings that have no effect. Those that the user gave are named, and none is recorded as in force."""

import warnings
from collections.abc import Iterator
from inspect import signature
from typing import Any

from n2i.cli.experiment.parser import ExperimentCLI
from n2i.data.module import Sinograms
from n2i.data.patches.measured import MeasuredVolume
from n2i.data.sharded import ShardedData
from n2i.training.runs.conditions import OF_TRAINING, flattened


def drop_idle_settings(command: str, cli: ExperimentCLI) -> None:
    """From `cli.resolved`. One that the checkpoint has settled gets the checkpoint's value."""
    config, layers = cli.resolved, cli.layers
    stored = layers.checkpoint["n2i"]["config"] if layers.checkpoint else {}
    values, former = flattened(config), cli.defaults | flattened(stored)
    for key, reason in dict(_idle(cli)).items():
        if key in layers.flagged or (key in layers.given and values.get(key) != cli.defaults.get(key)):
            warnings.warn(f"{key} has no effect: {reason}.", stacklevel=2)
        section, name = key.split(".")
        config[section].pop(name, None)
    resumes = command == "fit" and stored and not layers.starts_anew
    for key, value in flattened(config).items():
        is_settled = (
            key.startswith(("optimizer.", "lr_scheduler."))
            if resumes
            else command != "fit" and OF_TRAINING.match(key)
        )
        if is_settled and key in former and value != former[key]:
            if resumes or key in layers.flagged:
                reason = "the run goes on from its stored state" if resumes else "it is for training"
                warnings.warn(f"{key} has no effect: {reason}.", stacklevel=2)
            _set(config, key.split("."), former[key])


def _idle(cli: ExperimentCLI) -> Iterator[tuple[str, str]]:
    config, data = cli.resolved, cli.datamodule
    if isinstance(data, Sinograms):
        yield from _idle_in_simulation(config["data"])
    elif isinstance(data, ShardedData | MeasuredVolume) and type(data).__module__.startswith("n2i."):
        taken = {name for kind in type(data).__mro__[:-1] for name in signature(kind.__init__).parameters}  # type: ignore[misc]
        for name in config["data"].keys() - taken - {"source"} if "source" in config["data"] else ():
            yield f"data.{name}", "the source is a measured scan"
    if config.get("optimizer"):
        yield from (
            (f"model.{name}", "--optimizer is given")
            for name in ("optimizer", "learning_rate", "warmup_steps")
        )
    elif config.get("lr_scheduler"):
        yield "model.warmup_steps", "--lr_scheduler is given"
    if config["model"].get("late_relu") and not cli.model.model.has_late_relu:
        yield (
            "model.late_relu",
            "it is for a network with a final ReLU, and an objective that averages over splits",
        )


def _idle_in_simulation(data: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if data["photons"]:
        yield "data.noise", "with data.photons the noise is Poisson"
    if data["beam"] == "parallel":
        yield from ((f"data.{name}_distance", "the beam is parallel") for name in ("source", "detector"))
    if data["source"] == "phantoms":
        yield from (
            (f"data.{name}", "the phantoms come from no files") for name in ("files", "dataset", "check")
        )
    else:
        yield "data.phantoms", "the source is not `phantoms`"
    if "reference" in data:
        yield "data.reference", "simulated scans have their ground truth"


def _set(section: dict[str, Any], keys: list[str], value: Any) -> None:
    for key in keys[:-1]:
        section = section[key].get("init_args", section[key])
    if not isinstance(section.get(keys[-1]), dict):
        section[keys[-1]] = value
