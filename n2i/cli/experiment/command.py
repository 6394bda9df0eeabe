"""`n2i fit`, `validate`, `test` and `predict`."""

import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_only

from n2i.cli.experiment.conflicts import check_fit, check_resume, check_test, check_weights, resumes_here
from n2i.cli.experiment.idle import drop_idle_settings
from n2i.cli.experiment.layers import Layers, gather, storable
from n2i.cli.experiment.optimizers import override_optimizers
from n2i.cli.experiment.parser import ExperimentCLI
from n2i.cli.experiment.record import record_of_test
from n2i.cli.experiment.resuming import warn_of_dropped_callbacks
from n2i.data.module import Sinograms
from n2i.data.own import OwnData
from n2i.errors import InputError, Interrupted
from n2i.files import write_text
from n2i.fingerprints import digest
from n2i.folders import locked
from n2i.passes.heap import keep_freed_memory
from n2i.training.callbacks import overlap
from n2i.training.hardware import use_threads
from n2i.training.heartbeat import HeartbeatCallback
from n2i.training.launching import join
from n2i.training.runs.checkpoints import Checkpoints, RecordConfig, in_force
from n2i.training.runs.folder import Run
from n2i.training.runs.logs import finish_wandb, wandb_logger
from n2i.training.runs.results import Results, nothing_new
from n2i.training.runs.writer import InputLikeWriter, SliceWriter, file_name
from n2i.training.trainer import as_list, make_trainer


def run(command: str, argv: list[str]) -> None:
    keep_freed_memory()
    with warnings.catch_warnings():
        warnings.showwarning = rank_zero_only(
            lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
        )
        _run(command, argv)


def _run(command: str, argv: list[str]) -> None:
    layers = gather(command, argv)
    join(str(layers.run.folder.resolve()))
    cli = ExperimentCLI(command, layers)
    if not cli.resolved["trainer"]["fast_dev_run"]:
        is_first = rank_zero_only.rank == 0  # type: ignore[attr-defined]
        with locked(layers.run.folder) if command == "fit" and is_first else nullcontext():
            return Experiment(command, layers, cli).run()
    with TemporaryDirectory() as folder:  # a trial neither fills the run's folder nor minds what it holds
        layers.run, layers.starts_anew = Run(Path(folder)), command == "fit"
        return Experiment(command, layers, cli).run()


class Experiment:
    """One command. Nothing in the run's folder changes until the settings and the data prove good."""

    def __init__(self, command: str, layers: Layers, cli: ExperimentCLI) -> None:
        check_weights(command, layers, cli.resolved)
        if command == "fit":
            check_fit(layers, cli.resolved["trainer"], cli.config["overwrite"])
        if command == "test":
            check_test(layers, cli.config["overwrite"])
        drop_idle_settings(command, cli)
        self.command, self.layers, self.cli, self.folder = command, layers, cli, layers.run.folder
        self.model: Any = cli.model
        self.data: Any = cli.datamodule
        self.settings = vars(cli.config_init["trainer"]) | {"default_root_dir": self.folder}
        self.settings["use_distributed_sampler"] |= isinstance(self.data, OwnData)
        self.results = Results(self.data)

    def run(self) -> None:
        if self.layers.checkpoint:
            self.model.start_from(self.layers.checkpoint, self.layers.checkpoint_path)
            if self.command != "fit":
                self.model.on_load_checkpoint(self.layers.checkpoint)
        if self.command == "fit":
            override_optimizers(self.model, self.cli.resolved)
        trainer = self._trainer()
        try:
            outcome = getattr(self, self.command)(trainer)
        except Interrupted as stop:
            raise Interrupted(f"{stop.message} Add `--ckpt_path last` to resume.", stop.signal) from None
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from error
        finally:
            finish_wandb(trainer.loggers)
        if trainer.is_global_zero:
            trial = self.settings["fast_dev_run"]
            print("The trial ran through, and kept nothing." if trial else outcome, flush=True)

    def fit(self, trainer: Trainer) -> str:
        resumed = None if self.layers.starts_anew else self.layers.checkpoint
        path = self.layers.checkpoint_path if resumed else None
        if resumed and path:
            warn_of_dropped_callbacks(resumed, path, self.cli.resolved)
        trainer.fit(self.model, datamodule=self.data, ckpt_path=path, weights_only=True)
        if resumed and resumed["global_step"] == trainer.global_step:
            return (
                f"Nothing was trained: the run had ended at step {trainer.global_step}. Raise its limit to "
                "go on, or start a new run from it with --weights."
            )
        return (
            f"Trained for {trainer.global_step} steps. Best checkpoint: {self.layers.run.checkpoint('best')}"
        )

    def validate(self, trainer: Trainer) -> str:
        trainer.validate(self.model, datamodule=self.data, verbose=False)
        return "  ".join(f"{key} {value:.6g}" for key, value in self.model.summary.items())

    def test(self, trainer: Trainer) -> str:
        trainer.test(self.model, datamodule=self.data, verbose=False)
        named = " ({result})" if self.results.metrics["condition"] else ""
        scores = (
            "{method}" + named + ": PSNR {psnr:.2f} dB, SSIM {ssim:.3f} on {slices} {part} " + self._items
        )
        scores += ", against {reference}" * bool(self.results.metrics["reference"])
        note = f"\nNote: {note}" if (note := self.results.metrics.get("note")) else ""
        return f"{scores.format(**self.results.metrics)}. Picture: {self.folder / 'picture.png'}{note}"

    def predict(self, trainer: Trainer) -> str:
        try:
            trainer.predict(self.model, datamodule=self.data, return_predictions=False)
        finally:
            if trainer.is_global_zero:
                self.layers.run.note_predictions()
        return (
            f"Wrote {len(self.data.names(self.data.test_on))} {self._items} to {self.folder / 'predictions'}"
        )

    @property
    def _items(self) -> str:
        return "volumes" if self.layers.has("patch", "data") else "slices"

    def _trainer(self) -> Trainer:
        is_first = rank_zero_only.rank == 0  # type: ignore[attr-defined]
        fingerprints = self._read_data() if is_first else {}
        if self.command == "test":
            self._check_overlap()
            self.results.record = record_of_test(self.cli, fingerprints.get(self.data.test_on))
        callbacks = [
            *as_list(self.settings["callbacks"]),
            *self._callbacks(fingerprints),
            HeartbeatCallback(),
        ]
        try:
            trainer = make_trainer(self.settings | {"callbacks": callbacks})
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from error
        self.cli.resolved["trainer"] = in_force(self.cli.resolved["trainer"], trainer)
        if "trainer.precision" in self.layers.given and in_force(self.settings, trainer) != self.settings:
            warnings.warn(
                "trainer.precision has no effect: this hardware is faster in float32.", stacklevel=2
            )
        threads = self.cli.config["threads"]
        use_threads(None if threads is None else max(1, threads), trainer.num_devices)
        if is_first:
            self._open_folder(trainer, fingerprints)
        return trainer

    def _read_data(self) -> dict[str, str]:
        """Returns each part's fingerprint."""
        if self.command == "fit":
            print(self.data.describe(), flush=True)
        parts = {"fit": ("train", "validation"), "validate": ("validation",)}
        return {part: self.data.fingerprint(part) for part in parts.get(self.command, (self.data.test_on,))}

    def _check_overlap(self) -> None:
        part = self.data.test_on
        met = overlap(self.model.history.known(part), self.data, part) if self.layers.trains else []
        if met and len(met) == len(self.data.names(part)):
            raise nothing_new(met)

    def _callbacks(self, fingerprints: dict[str, str]) -> list[Callback]:
        if self.command == "predict":
            return [self._writer()]
        if self.command != "fit":
            return [self.results]
        callbacks = [self.results, RecordConfig(storable(self.cli.resolved))]
        data_id = digest(fingerprints)
        former = digest(self.layers.run.record().get("fit", {}).get("data", fingerprints))
        if fingerprints and self.layers.checkpoint:
            same_data = (self.layers.checkpoint["n2i"].get("basis") or former) == data_id
            check_resume(self.layers, self.settings["max_steps"], same_data, self.cli.config["overwrite"])
        if self.settings["enable_checkpointing"] is not False:
            callbacks.append(Checkpoints(data_id, former))
        return callbacks

    def _writer(self) -> Callback:
        folder = self.folder / "predictions"
        if not self.cli.config["like_input"]:
            return SliceWriter(folder)
        if not isinstance(self.data, Sinograms):
            raise InputError(
                "--like_input is for a folder of images. For a scan, use `n2i reconstruct --weights`."
            )
        return InputLikeWriter(folder, self.data.truth.slices(self.data.test_on))

    def _predicted_files(self) -> list[str]:
        if self.command != "predict":
            return []
        if self.cli.config["like_input"]:
            return [each.name_like_input for each in self.data.truth.slices(self.data.test_on)]
        return [file_name(name) for name in self.data.names(self.data.test_on)]

    def _open_folder(self, trainer: Trainer, fingerprints: dict[str, str]) -> None:
        config, run = self.cli.resolved, self.layers.run
        if self.command == "fit" and self.cli.config["overwrite"] and not resumes_here(self.layers):
            run.clear(config["data"].get("source"))
        replaces = (
            self.command == "test" and self.cli.config["overwrite"] and not run.checkpoint("last").exists()
        )
        configures = self.command == "fit" or replaces or not (self.folder / "config.yaml").exists()
        predictions = [f"predictions/{name}" for name in self._predicted_files()]
        others = ["config.yaml"] * configures + ["sweep.csv"] * self.layers.has("sweep")
        run.check_writable(self.command, [*others, *predictions])
        if replaces:
            run.drop_results()
        if predictions:
            run.note_predictions(coming=predictions)
        if configures:
            write_text(self.folder / "config.yaml", yaml.safe_dump(config, sort_keys=False))
        facts = {"seed": config["seed_everything"], "data": fingerprints, "config": config}
        record = run.note(self.command, facts)
        if self.settings["logger"] in (None, True) and not self.settings["fast_dev_run"]:
            trainer.loggers = [
                *trainer.loggers,
                wandb_logger(self.folder, record["id"], config, self.command),
            ]
            trainer.loggers[-1].log_hyperparams({"versions": record[self.command]["versions"]})
