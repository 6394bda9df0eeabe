"""Reading checkpoints, which may come from anyone.

A checkpoint is Lightning's, with one more entry, `n2i`. It holds only tensors and plain values:

    format, config     the version, and the settings of the run
    seconds            trained so far
    history            where the weights come from: see `History`, also for `saw_truth` and `chosen_by`
    unrecorded         the constructors' arguments that the config lacks, by role
    best_loss, basis   the lowest validation loss so far, and a fingerprint of the data that it was found on
    is_best            whether these weights have that loss

All but the first three may be absent.
"""

import dataclasses
import os
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import torch

from n2i import networks, objectives
from n2i.errors import InputError, check_format, did_you_mean
from n2i.files import atomic, user_path
from n2i.physics.splits import Splitting
from n2i.process_state import preserved
from n2i.training.model import Inference, Model

FORMAT = 1
SHIPPED = Path(__file__).parent.parent / "weights"
OWN_CLASSES = {
    "network": {f"n2i.networks.{name}" for name in networks.__all__},
    "objective": {f"n2i.objectives.{name}" for name in objectives.__all__},
}
Checkpoint = dict[str, Any]


@preserved()
def load(weights: str | os.PathLike[str], *, trust: bool = False) -> Model:
    """A trained model, whose `reconstruct(y, geometry)` gives images.

    Args:
        weights: The name of shipped weights, such as "walnut", or the path of a checkpoint or a run.
        trust: Let the checkpoint name classes from outside n2i, which imports and runs their code.
    """
    path = locate(weights)
    checkpoint = read_checkpoint(path, trust)
    config = checkpoint["n2i"]["config"]
    with building(path):
        model = _model(config["model"], config["data"]["split"], **build_parts(checkpoint, path))
    load_weights(model, checkpoint, path)
    return model.eval()


@contextmanager
def building(path: Path) -> Iterator[None]:
    """Blames the checkpoint for what goes wrong while its model is built."""
    try:
        yield
    except (TypeError, KeyError, ImportError, AttributeError, InputError) as error:
        raise InputError(f"{path}: its model cannot be built ({error}). Name another checkpoint.") from error


def locate(weights: str | os.PathLike[str]) -> Path:
    shipped = {path.stem: path for path in SHIPPED.glob("*.ckpt")}
    if isinstance(weights, str) and weights in shipped:
        return shipped[weights]
    path = user_path(weights)
    found = [file for file in (path, best_checkpoint(path), path / "weights.ckpt") if file.is_file()]
    if not found:
        hint = did_you_mean(str(weights), shipped)
        raise InputError(f"{weights}: there is no such checkpoint. Give its path, or shipped weights. {hint}")
    return found[0]


def best_checkpoint(run: Path) -> Path:
    """best.ckpt, unless a kill came after last.ckpt was written as the best and before it was copied."""
    best, last = run / "checkpoints/best.ckpt", run / "checkpoints/last.ckpt"
    if (newest := peek(last)) and newest["n2i"].get("is_best"):
        kept = peek(best)
        if not kept or (kept["global_step"], kept["n2i"]) != (newest["global_step"], newest["n2i"]):
            return last
    return best


def peek(path: Path) -> Checkpoint | None:
    """For a look at its numbers, which runs no code. None if it is absent or damaged."""
    with suppress(InputError):
        return read_checkpoint(path, trust=True) if path.is_file() else None
    return None


def read_checkpoint(
    path: Path, trust: bool = False, allowed: Collection[str] = (), unbuilt: Collection[str] = ()
) -> Checkpoint:
    """Unless `trust`, it may name only n2i's classes and those `allowed`, in all roles but the `unbuilt`."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not check the CRCs
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("compressed")
            if archive.testzip() is not None:
                raise ValueError("checksum")
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # the unpickler can raise nearly anything
        raise InputError(
            f"{path}: this checkpoint is damaged, or holds more than tensors and plain values. "
            "Use another, such as the run's best.ckpt or last.ckpt."
        ) from error
    entry = checkpoint.get("n2i") if isinstance(checkpoint, dict) else None
    check_format(path, entry.get("format") if isinstance(entry, dict) else None, FORMAT)
    _check_config(path, checkpoint["n2i"].get("config"), trust, allowed, unbuilt)
    return checkpoint


def build_model(settings: Mapping[str, Any], split: str | int) -> Model:
    return _model(settings, split, build(settings["network"]), build(settings["objective"]))


def build_parts(checkpoint: Checkpoint, path: Path, given: Collection[str] = ()) -> dict[str, Any]:
    """The checkpoint's network and objective, by role, but for those `given`."""
    specs = {role: checkpoint["n2i"]["config"]["model"][role] for role in OWN_CLASSES if role not in given}
    for role, spec in specs.items():
        if names := checkpoint["n2i"].get("unrecorded", {}).get(role):
            warnings.warn(
                f"{path}: {spec['class_path']} is built with its default {', '.join(names)}. For a "
                "checkpoint to record an argument, keep it as an attribute of the same name.",
                stacklevel=3,
            )
    return {role: build(spec) for role, spec in specs.items()}


def describe(part: object) -> tuple[dict[str, Any], list[str]]:
    """The inverse of `build`, from attributes named as the constructor's arguments; and those it lacks."""
    kind = type(part)
    package = kind.__module__.rpartition(".")[0]
    own = any(f"{package}.{kind.__name__}" in names for names in OWN_CLASSES.values())
    spec: dict[str, Any] = {"class_path": f"{package if own else kind.__module__}.{kind.__qualname__}"}
    parameters = list(signature(kind.__init__).parameters.values())[1:]
    names = [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    values = {name: getattr(part, name, ...) for name in names}
    values |= {name: value.item() for name, value in values.items() if isinstance(value, np.generic)}
    if known := {name: value for name, value in values.items() if _is_storable(value)}:
        spec["init_args"] = known
    return spec, [name for name in names if name not in known]


def build(spec: Mapping[str, Any]) -> Any:
    module, _, name = spec["class_path"].rpartition(".")
    return getattr(import_module(module), name)(**spec.get("init_args", {}))


def load_weights(model: Model, checkpoint: Checkpoint, path: Path) -> None:
    try:
        model.load_state_dict(
            {key.removeprefix("model."): value for key, value in checkpoint["state_dict"].items()}
        )
    except (RuntimeError, KeyError, AttributeError) as error:
        raise InputError(
            f"{path}: its weights do not fit this network. Use the network that it was trained as."
        ) from error


def export_weights(source: Path, target: Path, network: torch.nn.Module | None = None) -> None:
    """Copy a checkpoint without the optimiser's state or the paths of the machine that trained it.

    A `network` takes the place of its own, with its settings and weights.
    """
    checkpoint = read_checkpoint(source, trust=True)
    if network is not None:
        checkpoint["n2i"]["config"]["model"]["network"] = describe(network)[0]
        checkpoint["state_dict"] = {
            f"model.network.{key}": x.cpu() for key, x in network.state_dict().items()
        }
    checkpoint["n2i"]["config"].pop("weights", None)
    checkpoint["n2i"]["config"]["trainer"].pop("callbacks", None)
    for key in ("source", "cache"):
        checkpoint["n2i"]["config"]["data"].pop(key, None)
    with atomic(target) as partial, partial.open("wb") as file:
        torch.save({key: checkpoint[key] for key in ("n2i", "state_dict", "global_step")}, file)


def _model(settings: Mapping[str, Any], split: str | int, network: Any, objective: Any) -> Model:
    names = [field.name for field in dataclasses.fields(Inference) if field.name in settings]
    return Model(
        network, objective, Splitting.parse(split), Inference(**{name: settings[name] for name in names})
    )


def _is_storable(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_storable, value))
    return type(value) in (bool, int, float, str, type(None))


def _check_config(
    path: Path, config: Any, trust: bool, allowed: Collection[str], unbuilt: Collection[str]
) -> None:
    sections = (
        [config.get(name) for name in ("model", "data", "trainer")] if isinstance(config, dict) else [None]
    )
    if not all(isinstance(section, dict) for section in sections):
        raise InputError(f"{path}: this checkpoint is damaged: it has no config. Use another.")
    for role, own in OWN_CLASSES.items():
        spec = config["model"].get(role)
        name = spec.get("class_path") if isinstance(spec, dict) else spec
        is_known = isinstance(name, str) and name in {*own, *allowed} and is_plain(spec)
        if not (trust or is_known or role in unbuilt):
            raise InputError(
                f"{path}: its {role} is {name}, which is not n2i's own, and loading it would run that code. "
                "If you trust the file, pass --trust (in Python, trust=True)."
            )


def is_plain(spec: Any) -> bool:
    if not isinstance(spec, dict) or not set(spec) <= {"class_path", "init_args"}:
        return False
    arguments = spec.get("init_args", {})
    return isinstance(arguments, dict) and all(map(_is_storable, arguments.values()))
