"""What an experiment command refuses, because it would mislabel a score or lose a run."""

from collections.abc import Iterator
from pydoc import locate
from typing import Any

from n2i.cli.experiment.layers import Layers
from n2i.errors import InputError
from n2i.physics.splits import Splitting
from n2i.training.loading import peek
from n2i.training.runs.folder import OUTPUTS

SAME_WEIGHTS = "recompute"  # the one setting of a network that changes neither its weights nor its output
ELSEWHERE = "name another folder with `--trainer.default_root_dir`"
FINE_TUNE = "To start a new run from its weights, give it as `--weights` instead."


def check_weights(command: str, layers: Layers, config: dict[str, Any]) -> None:
    """What describes the weights comes from their checkpoint. A new run need only have the same network."""
    if not layers.checkpoint:
        return
    stored, asked = (_description(each) for each in (layers.checkpoint["n2i"]["config"], config))
    if conflicts := list(_differences(stored["model.network"], asked["model.network"], "model.network")):
        raise InputError(
            f"{layers.checkpoint_path} holds another network: {'; '.join(conflicts)}. Leave that setting "
            "out, or use a checkpoint of the network that you ask for."
        )
    if command == "fit":
        stored, asked = stored | _optimizing(layers.checkpoint["n2i"]["config"]), asked | _optimizing(config)
    conflicts = [text for key in stored for text in _differences(stored[key], asked[key], key)]
    if conflicts and not layers.starts_anew:
        raise InputError(
            f"{layers.checkpoint_path} was trained otherwise: {'; '.join(conflicts)}. Leave out the config "
            f"or the flag that says so. {FINE_TUNE if command == 'fit' else 'The checkpoint needs neither.'}"
        )


def check_fit(layers: Layers, trainer: dict[str, Any], overwrite: bool) -> None:
    if not layers.trains:
        raise InputError("A baseline has nothing to train. Run `n2i test` with this config.")
    if layers.starts_anew and lies_in_run(layers):
        raise InputError(
            f"{layers.checkpoint_path}: a new run in {layers.run.folder} would replace these weights. "
            f"Keep them, and {ELSEWHERE}."
        )
    if layers.run.used and not resumes_here(layers) and not overwrite:
        raise InputError(
            f"{layers.run.folder} already holds a run. Resume it with `--ckpt_path last`, replace it with "
            f"`--overwrite`, or {ELSEWHERE}."
        )
    if layers.checkpoint and resumes_here(layers) and not overwrite:
        step, last = layers.checkpoint["global_step"], peek(layers.run.checkpoint("last"))
        if last and last["global_step"] > step:
            raise InputError(
                f"{layers.checkpoint_path} is of step {step}, and its run has reached {last['global_step']}. "
                f"Go on with `--ckpt_path last`, or give up the later steps with `--overwrite`. {FINE_TUNE}"
            )
    ends = trainer["max_steps"] >= 0 or trainer["max_epochs"] not in (None, -1) or trainer["max_time"]
    if not (ends or trainer["fast_dev_run"]):
        raise InputError("The schedule needs an end. Give --trainer.max_steps or --trainer.max_time.")


def check_test(layers: Layers, overwrite: bool) -> None:
    """The scores in a trained run's folder are those of its own weights."""
    is_trained = any(layers.run.checkpoint(name).exists() for name in ("best", "last"))
    if is_trained and not lies_in_run(layers) and not overwrite:
        other = layers.checkpoint_path or "a baseline"
        raise InputError(
            f"{layers.run.folder} holds a trained run, and the scores of {other} would pass for its own. "
            f"Pass `--overwrite` if you mean that, or {ELSEWHERE}."
        )


def check_resume(layers: Layers, max_steps: int, same_data: bool, overwrite: bool) -> None:
    """Refuse what was surely meant as fine-tuning."""
    if not layers.checkpoint or layers.starts_anew:
        return
    step = layers.checkpoint["global_step"]
    if 0 <= max_steps <= step and not (same_data and resumes_here(layers)):
        raise InputError(
            f"{layers.checkpoint_path} is at step {step} already, so resuming it up to step {max_steps} "
            f"would train nothing. Raise --trainer.max_steps. {FINE_TUNE}"
        )
    if layers.folder_is_implied and not same_data and not overwrite:
        raise InputError(
            f"{layers.checkpoint_path} was trained on other data, and resuming it would replace its run. "
            f"If you mean that, pass `--overwrite`. {FINE_TUNE}"
        )


def resumes_here(layers: Layers) -> bool:
    path, folder = layers.checkpoint_path, layers.run.folder.resolve()
    if not path or layers.starts_anew:
        return False
    return lies_in_run(layers) or path.resolve().parent == folder


def lies_in_run(layers: Layers) -> bool:
    """Whether the checkpoint, or a link to it, is among what the run writes."""
    if not layers.checkpoint_path:
        return False
    places = layers.checkpoint_path.resolve(), layers.checkpoint_path.parent.resolve()
    return any(
        place.is_relative_to((layers.run.folder / name).resolve()) for name in OUTPUTS for place in places
    )


def _description(config: dict[str, Any]) -> dict[str, Any]:
    model = {f"model.{key}": config["model"].get(key) for key in ("network", "objective")}
    model["model.weighting"] = config["model"].get("weighting", "exact")
    return model | {"data.split": str(Splitting.parse(config["data"].get("split", "3:1")))}


def _optimizing(config: dict[str, Any]) -> dict[str, Any]:
    """Whose state a checkpoint holds."""
    optimizer, scheduler = (
        (config.get(key) or {}).get("class_path") for key in ("optimizer", "lr_scheduler")
    )
    return {
        "the optimizer": optimizer or config["model"].get("optimizer", "adam"),
        "the scheduler": scheduler or "the cosine",
    }


def _differences(stored: Any, asked: Any, key: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(asked, dict):
        there, here = stored.get("class_path"), asked.get("class_path")
        if there != here and locate(str(there)) is not locate(str(here)):  # a class can have several names
            yield f"{key} is {there} there, not {here}"
            return
        for name in sorted(stored.keys() & asked.keys() - {SAME_WEIGHTS, "class_path"}):
            yield from _differences(
                stored[name], asked[name], key if name == "init_args" else f"{key}.{name}"
            )
    elif (list(stored) if isinstance(stored, tuple) else stored) != asked:
        yield f"{key} is {stored} there, not {asked}"
