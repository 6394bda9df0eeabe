"""What a resumed run takes from its checkpoint beside the model and the data: how it was being trained."""

import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from n2i.errors import InputError
from n2i.training.experiments import read_config
from n2i.training.loading import Checkpoint
from n2i.training.trainer import as_list

OF_OPTIMIZING = ("optimizer", "lr_scheduler", "lr_scheduler_interval")
OF_TRAINER = {"min_steps", "min_epochs", "check_val_every_n_epoch", "log_every_n_steps", "callbacks"}
OF_TRAINER |= {"limit_train_batches", "limit_val_batches", "overfit_batches", "gradient_clip_algorithm"}
STOCK = re.compile(
    r"(torch\.optim(\.lr_scheduler)?|lightning\.pytorch\.callbacks)\.[A-Z]\w*|lightning\.pytorch\.cli\.ReduceLROnPlateau"
)
HARMLESS_TEXT = re.compile(r"[\w{}:= -]*")  # which names neither code nor a place


def training_layer(checkpoint: Checkpoint, path: Path, given: Collection[str], trust: bool) -> dict[str, Any]:
    """What the user has not `given` again. Unless `trust`, only torch's and Lightning's classes are built."""
    config = checkpoint["n2i"]["config"]
    layer = {key: config[key] for key in OF_OPTIMIZING if config.get(key) and key not in given}
    for key, spec in layer.items():
        if not (trust or _is_harmless(spec)):
            raise _untrusted(path, spec, f"--{key}")
    trainer = {key: value for key, value in config["trainer"].items() if key in OF_TRAINER}
    trainer["callbacks"] = None
    for spec in callbacks_of(checkpoint, path) if "trainer.callbacks" not in given else ():
        if trust or _is_harmless(spec):
            trainer["callbacks"] = [*(trainer["callbacks"] or []), spec]
        elif _has_state(spec, checkpoint):
            raise _untrusted(path, spec, "--trainer.callbacks")
    return layer | {"trainer": trainer}


def warn_of_dropped_callbacks(checkpoint: Checkpoint, path: Path, config: Mapping[str, Any]) -> None:
    kept = set(map(_name, as_list(config["trainer"]["callbacks"])))
    if dropped := [name for name in map(_name, callbacks_of(checkpoint, path)) if name not in kept]:
        warnings.warn(
            f"The run goes on without its {', '.join(dropped)}. To keep it, give --trainer.callbacks.",
            stacklevel=2,
        )


def callbacks_of(checkpoint: Checkpoint, path: Path) -> list[Any]:
    """Earlier releases kept them in the run's config.yaml alone."""
    trainer = checkpoint["n2i"]["config"]["trainer"]
    if "callbacks" not in trainer and path.absolute().parent.name == "checkpoints":
        with suppress(OSError, InputError):
            trainer = read_config(path.absolute().parents[1] / "config.yaml").get("trainer", {})
    return as_list(trainer.get("callbacks"))


def _is_harmless(value: Any, key: object = "") -> bool:
    """A spec with a stock class, none of whose arguments names more code, or a place to write."""
    if isinstance(value, Mapping):
        return all(_is_harmless(each, name) for name, each in value.items())
    if isinstance(value, list | tuple):
        return all(_is_harmless(each, key) for each in value)
    if not isinstance(value, str):
        return True
    if key == "class_path":
        return bool(STOCK.fullmatch(value))
    return key == "monitor" or (key != "dirpath" and bool(HARMLESS_TEXT.fullmatch(value)))


def _has_state(spec: Any, checkpoint: Checkpoint) -> bool:
    return any(re.match(rf"{re.escape(_name(spec))}\b", str(key)) for key in checkpoint.get("callbacks", {}))


def _untrusted(path: Path, spec: Any, flag: str) -> InputError:
    return InputError(
        f"{path}: its run uses {_name(spec)}, and building that as the file says could run any code or write "
        f"anywhere. If you trust the file, pass --trust. Or give {flag} again."
    )


def _name(spec: Any) -> str:
    return str(spec.get("class_path") if isinstance(spec, Mapping) else spec).rpartition(".")[2]
