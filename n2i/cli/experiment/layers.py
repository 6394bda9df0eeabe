"""Where an experiment's settings come from: flags win over the config, and the config over a checkpoint."""

import argparse
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import yaml

from n2i.cli.experiment import resuming
from n2i.cli.experiment.data_choice import choose_data
from n2i.errors import InputError
from n2i.files import user_path
from n2i.training.experiments import EXPERIMENTS, find_config, read_config
from n2i.training.loading import OWN_CLASSES, SHIPPED, Checkpoint, best_checkpoint, locate, read_checkpoint
from n2i.training.runs.conditions import OF_THE_WEIGHTS, flattened
from n2i.training.runs.folder import Run

# What any command takes from a checkpoint: nothing that names code to run or a place to write.
KEPT_OF_TRAINER = {"max_steps", "max_epochs", "max_time", "val_check_interval"}
KEPT_OF_TRAINER |= {"precision", "gradient_clip_val", "accumulate_grad_batches"}
DROPPED_OF_DATA = ("cache", "num_workers", "start_method")


@dataclass
class Layers:
    configs: list[dict[str, Any]]  # each wins over those before it
    flags: list[str]
    run: Run
    checkpoint_path: Path | None = None
    checkpoint: Checkpoint | None = None
    starts_anew: bool = False  # whether `fit` takes only the weights of the checkpoint
    folder_is_implied: bool = False  # by the checkpoint's path alone
    shipped: list[dict[str, Any]] = field(default_factory=list)  # those of the configs that are n2i's
    given: set[str] = field(default_factory=set)  # the keys that the flags and the user's own configs set

    @property
    def flagged(self) -> set[str]:
        """The keys that the flags set."""
        names = (flag[2:].split("=")[0].rstrip("+") for flag in self.flags if flag.startswith("--"))
        return {name.replace(".init_args", "").removesuffix(".class_path") for name in names}

    def has(self, key: str, section: str = "model") -> bool:
        """Whether any layer sets this key."""
        in_flags = any(flag.split("=")[0].split(".")[:2] == [f"--{section}", key] for flag in self.flags)
        return in_flags or any(key in config.get(section, {}) for config in self.configs)

    @property
    def trains(self) -> bool:
        return not self.has("baseline") and not self.has("sweep")


def gather(command: str, argv: list[str]) -> Layers:
    parser = argparse.ArgumentParser(f"n2i {command}", add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--ckpt_path")
    parser.add_argument("--weights")
    parser.add_argument("--trainer.default_root_dir", dest="folder")
    parser.add_argument("--trust", action="store_true")
    given, flags = parser.parse_known_args(argv)
    paths = [find_config(name) for name in given.config]
    configs = [read_config(path) for path in paths]
    wanted = given.ckpt_path or _last_set(configs, "ckpt_path")
    if given.weights and (command != "fit" or wanted not in (None, "last")):
        raise InputError(
            "--weights starts a new `n2i fit`, and goes with no --ckpt_path but `last`. To resume, test or "
            "apply a checkpoint, give --ckpt_path alone."
        )
    weights = given.weights or _last_set(configs, "weights") if command == "fit" else None
    named = None if wanted in (None, "best", "last") else locate(str(wanted))
    folder = given.folder or _run_of(named) or _last_set(configs, "trainer", "default_root_dir")
    name = paths[0].stem if paths else named.stem if named else _tuned_name(weights) if weights else "default"
    layers = Layers(configs, flags, Run(user_path(str(folder or Path("runs") / name))))
    layers.shipped = [
        config
        for config, path in zip(configs, paths, strict=True)
        if path.resolve().parent == EXPERIMENTS.resolve()
    ]
    own = [config for config in configs if not any(config is each for each in layers.shipped)]
    layers.given = layers.flagged | {
        key for each in own for key, value in flattened(each).items() if value is not None
    }
    layers.folder_is_implied = bool(_run_of(named)) and not given.folder
    if given.weights:
        flags.append(f"--weights={given.weights}")
    if {"-h", "--help"} & set(flags):
        choose_data(layers, command, given.trust)
        return layers
    if not (
        configs or wanted or weights or given.folder or any(flag.startswith("--model") for flag in flags)
    ):
        raise InputError(f"Name an experiment, such as `n2i {command} --config lpd_min`, or a --ckpt_path.")
    if layers.trains:
        path = named or _own_checkpoint(command, wanted, layers)
        if start := path or (weights and locate(str(weights))):
            _add_checkpoint(layers, start, given.trust)
            layers.starts_anew = command == "fit" and not (
                path and "optimizer_states" in (layers.checkpoint or {})
            )
            _settle(layers, command, given.trust)
    choose_data(layers, command, given.trust)
    return layers


def storable(config: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a resolved config that a checkpoint keeps."""
    kept = _describing(config)
    kept["trainer"] |= {key: value for key, value in config["trainer"].items() if key in resuming.OF_TRAINER}
    return kept | {key: config[key] for key in resuming.OF_OPTIMIZING if key in config}


def _describing(config: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "seed_everything": config.get("seed_everything", 0),
        **({"weights": config["weights"]} if config.get("weights") else {}),
        "model": dict(config["model"]),
        "data": {key: value for key, value in config["data"].items() if key not in DROPPED_OF_DATA},
        "trainer": {key: value for key, value in config["trainer"].items() if key in KEPT_OF_TRAINER},
    }


def _own_checkpoint(command: str, wanted: str | None, layers: Layers) -> Path | None:
    """Resuming a run that was stopped before its first checkpoint starts it from the beginning."""
    best, last = best_checkpoint(layers.run.folder), layers.run.checkpoint("last")
    paths = {"best": [best], "last": [last], None: [] if command == "fit" else [best, last]}[wanted]
    found = [path for path in paths if path.exists()]
    if not found and command != "fit" and "--print_config" not in layers.flags:
        raise InputError(
            f"{paths[0]}: there is no such checkpoint. Run `n2i fit` with this config first, "
            "or give --ckpt_path or --trainer.default_root_dir."
        )
    return found[0] if found else None


def _add_checkpoint(layers: Layers, path: Path, trust: bool) -> None:
    """As the lowest layer. A class that the user's own config or flags name is one that the user trusts."""
    allowed = {alias for name in _named_classes(layers) for alias in _aliases(name)}
    layers.checkpoint_path, layers.checkpoint = path, read_checkpoint(path, trust, allowed)
    config = layers.checkpoint["n2i"]["config"]
    data = layers.checkpoint.get("Sinograms")  # Lightning's entry for the DataModule's own settings
    layers.configs.insert(
        0, _describing(config | {"data": (data if isinstance(data, dict) else {}) | config["data"]})
    )


def _settle(layers: Layers, command: str, trust: bool) -> None:
    """A resumed run trains as it did. And weights are applied as they were stored, whatever n2i's own config
    of that name says today."""
    assert layers.checkpoint and layers.checkpoint_path
    stored = layers.configs[0]
    if command != "fit":
        for config, section in product(layers.shipped, ("model", "data")):
            for key in stored[section].keys() & config.get(section, {}).keys():
                if not OF_THE_WEIGHTS.match(f"{section}.{key}"):
                    del config[section][key]
    elif not layers.starts_anew:
        layers.configs.insert(
            1, resuming.training_layer(layers.checkpoint, layers.checkpoint_path, layers.given, trust)
        )


def _named_classes(layers: Layers) -> Iterator[str]:
    models = [config.get("model", {}) for config in layers.configs]
    words = [word for flag in layers.flags for word in (flag.split("=", 1) if flag[:2] == "--" else [flag])]
    for flag, value in pairwise(words):
        section, *keys = flag.split(".")
        if section == "--model" and keys[1:] in ([], ["class_path"]):
            with suppress(yaml.YAMLError, ValueError):
                models.append({keys[0]: yaml.safe_load(value)} if keys else yaml.safe_load(value))
    for spec in (model.get(role) for model in models if isinstance(model, dict) for role in OWN_CLASSES):
        if isinstance(name := spec.get("class_path") if isinstance(spec, dict) else spec, str):
            yield name


def _aliases(class_path: str) -> Iterator[str]:
    """The names of one class: in its own module, and in each package that exports it."""
    yield class_path
    module, _, name = class_path.rpartition(".")
    with suppress(Exception):  # the parser will say why it cannot be imported
        kind = getattr(import_module(module), name)
        module = kind.__module__
        while module:
            if getattr(sys.modules[module], name, None) is kind:
                yield f"{module}.{name}"
            module = module.rpartition(".")[0]


def _tuned_name(weights: str) -> str:
    path = locate(str(weights))
    return f"{(_run_of(path) or path).stem}_tuned"


def _run_of(checkpoint: Path | None) -> Path | None:
    in_a_run = (
        checkpoint and checkpoint.parent != SHIPPED and checkpoint.absolute().parent.name == "checkpoints"
    )
    return checkpoint.absolute().parent.parent if checkpoint and in_a_run else None


def _last_set(configs: list[dict[str, Any]], *keys: str) -> Any:
    for config in reversed(configs):
        value: Any = config
        for key in keys:
            value = (value or {}).get(key)
        if value is not None:
            return value
    return None
