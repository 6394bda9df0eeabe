"""What a test's result says of the command that made it."""

import warnings
from contextlib import suppress
from typing import Any

from n2i.cli.experiment.conflicts import lies_in_run
from n2i.cli.experiment.parser import ExperimentCLI
from n2i.errors import InputError
from n2i.training.experiments import read_config
from n2i.training.history import foreign_code, weights_id
from n2i.training.loading import best_checkpoint, peek
from n2i.training.runs import conditions


def record_of_test(cli: ExperimentCLI, fingerprint: str | None) -> dict[str, Any]:
    """The settings in force, and the `condition` that names the result: what of them is not the run's own."""
    layers, run = cli.layers, cli.layers.run
    settings = conditions.deciding(cli.resolved)
    own = cli.defaults | settings
    if run.checkpoint("last").exists() or not cli.config["overwrite"]:
        with suppress(OSError, InputError):
            own = cli.defaults | conditions.flattened(read_config(run.folder / "config.yaml"))
    own |= conditions.flattened(layers.configs[0]) if layers.checkpoint else {}
    condition = conditions.condition(settings, own)
    if fingerprint and fingerprint == run.result(conditions.DEFAULT).get("data"):  # under another path, say
        condition = {key: value for key, value in condition.items() if not key.startswith("data.")}
    record: dict[str, Any] = {
        "settings": settings,
        "departures": conditions.departures(settings, run.folder.resolve().name),
    }
    if layers.checkpoint:
        record |= {
            "weights": weights_id(layers.checkpoint["state_dict"]),
            "trained_with": layers.checkpoint["n2i"]["config"],
        }
        condition |= _other_weights(cli, record["weights"], conditions.result_name(condition))
    return {
        "result": conditions.result_name(condition),
        "condition": condition,
        **record,
        "code_at_test": _code(cli),
    }


def _other_weights(cli: ExperimentCLI, tested: Any, name: str) -> dict[str, str]:
    """A run's own are its best. A folder without any has those that the result was first made with."""
    layers = cli.layers
    best = peek(best_checkpoint(layers.run.folder))
    if tested == (weights_id(best["state_dict"]) if best else layers.run.result(name).get("weights", tested)):
        return {}
    assert layers.checkpoint_path
    return {"weights": layers.checkpoint_path.stem + ("" if lies_in_run(layers) else f"-{tested[:6]}")}


def _code(cli: ExperimentCLI) -> dict[str, str]:
    model: Any = cli.model
    code = foreign_code(
        [
            *model.modules(),
            getattr(cli.datamodule, "module", None),
            model.model.objective if cli.layers.trains else None,
        ]
    )
    former = model.history.code if cli.layers.trains else {}
    if changed := [name for name, hashed in code.items() if former.get(name, hashed) != hashed]:
        warnings.warn(
            f"The source of {', '.join(changed)} has changed since these weights were trained.", stacklevel=2
        )
    return code
