"""LightningCLI, as the parser and builder of an experiment."""

import json
import re
from argparse import ArgumentError, RawDescriptionHelpFormatter
from collections.abc import Iterator
from difflib import get_close_matches
from inspect import signature
from typing import Any, Literal

import yaml
from jsonargparse import DefaultHelpFormatter
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from n2i import baselines, networks, objectives
from n2i.cli.experiment.layers import Layers
from n2i.data.module import Sinograms
from n2i.data.own import OwnData
from n2i.data.patches.simulated import Volumes
from n2i.errors import InputError
from n2i.training.baseline import Baseline, TunedBaseline
from n2i.training.experiments import EXPERIMENTS
from n2i.training.learned import Learned
from n2i.training.runs.conditions import flattened
from n2i.training.trainer import DEFAULTS

UNKNOWN_KEY = re.compile(
    r"(?:nrecognized arguments: --|does not accept (?:nested key|option) '|[Oo]ption '|[Kk]ey ')([\w.]+)"
)


class _Help(DefaultHelpFormatter, RawDescriptionHelpFormatter):
    pass


class ExperimentCLI(LightningCLI):
    """Parses the layers, and builds the model and the data. The Trainer waits for the run's folder."""

    def __init__(self, command: str, layers: Layers) -> None:
        self.layers = layers
        names = ", ".join(sorted(path.stem for path in EXPERIMENTS.glob("*.yaml")))
        example = f"n2i {command} --config lpd_min --data.source phantoms"
        super().__init__(
            Learned if layers.trains else TunedBaseline if layers.has("sweep") else Baseline,
            OwnData
            if layers.has("module", "data")
            else Volumes
            if layers.has("patch", "data")
            else Sinograms,
            save_config_callback=None,
            trainer_defaults=DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={
                "prog": f"n2i {command}",
                "usage": f"n2i {command} --config EXPERIMENT [--section.key VALUE ...]",
                "description": f"example:\n  {example}\n\nexperiments: {names}",
                "formatter_class": _Help,
                "exit_on_error": False,
                "allow_abbrev": False,
            },
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--ckpt_path", type=str | None, help="A checkpoint, shipped weights, `best` or `last`.")
        add("--weights", type=str | None, help="Start a new run from a checkpoint, a run or shipped weights.")
        add("--overwrite", action="store_true", help="Let `fit` replace a run, or `test` its scores.")
        add("--trust", action="store_true", help="Let the checkpoint name classes outside n2i.")
        add("--like_input", action="store_true", help="Let `predict` keep the input's names, size and units.")
        add("--threads", type=int | None, help="CPU threads of each process. Default: its share.")
        if self.layers.trains:
            parser.link_arguments("data.split", "model.split")
            parser.add_optimizer_args()
            parser.add_lr_scheduler_args()
            add(
                "--lr_scheduler_interval",
                type=Literal["epoch", "step"],
                default="epoch",
                help="Of its steps.",
            )
        else:
            parser.link_arguments("data", "model.data", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        configs = [f"--config={json.dumps(config, default=str)}" for config in self.layers.configs]
        folder = f"--trainer.default_root_dir={self.layers.run.folder}"
        try:
            self.config = parser.parse_args([*configs, folder, *self.layers.flags])
        except ArgumentError as error:
            raise InputError(self._explained(str(error))) from error
        seed = self.config["seed_everything"]
        if isinstance(seed, bool) or not 0 <= seed < 2**32:
            raise InputError(
                f"seed_everything is {seed}. Give a whole number from 0, so that the run can resume."
            )
        if (tune := self.config["model"].get("tune")) and "model.tune" not in self.layers.given:
            is_fixed = {"model.baseline", f"model.baseline.{tune}"} & self.layers.given
            self.config["model.tune"] = None if is_fixed else tune
        self.defaults = {action.dest: action.default for action in parser._actions} | flattened(
            {"trainer": DEFAULTS}
        )
        self.resolved = yaml.safe_load(parser.dump(self.config, skip_none=False))
        for key in ("overwrite", "trust", "ckpt_path", "like_input"):  # of the command, not the experiment
            self.resolved.pop(key, None)

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate(self.config)
        self.model, self.datamodule = self.config_init["model"], self.config_init["data"]

    def _explained(self, message: str) -> str:
        hint = f"`{self.parser.prog} --help_all` lists the settings."
        if not (match := UNKNOWN_KEY.search(message)):
            return f"{message}\n{hint}"
        word = match[1].rpartition(".")[2]
        known = {key.rpartition(".")[2]: key for key in self._keys()}
        whole = get_close_matches(match[1], list(self._keys()), n=1, cutoff=0.85)
        nearest = whole or [known[name] for name in get_close_matches(word, known, n=1)]
        hint = f"Did you mean '{nearest[0]}'?" if nearest else hint
        return f"There is no setting '{match[1]}'. {hint}"

    def _keys(self) -> Iterator[str]:
        for package, role in (baselines, "baseline"), (objectives, "objective"), (networks, "network"):
            for name in package.__all__:
                yield from (f"model.{role}.{key}" for key in signature(getattr(package, name)).parameters)
        yield from ("class_path", "init_args", "model", "data", "trainer")
        yield from (action.dest for action in self.parser._actions)
