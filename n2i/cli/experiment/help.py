"""The first page of help for `n2i fit`, `validate`, `test` and `predict`. It waits for no library."""

import textwrap

from n2i.training.experiments import EXPERIMENTS

EVERYTHING = ("--help_all", "--help-all")
SHARED = {
    "--config NAME|FILE": "an experiment; the flags below win over it",
    "--data.source PATH": "a folder of images, walnuts or scans, or `phantoms` (default: data/walnuts)",
    "--data.image_size N": "resample the slices to N × N",
    "--data.window [LOW,HIGH]": "the stored values that become 0 and 1 (default: found from the files)",
    "--data.beam fan|parallel": "of the simulated scans (default: fan)",
    "--data.views N": "of the simulated scans (default: 512), or to use of measured ones (default: all)",
    "--data.arc DEGREES": "that those views span",
    "--data.blur SIGMA": "of a simulated scintillator, in detector pixels",
    "--data.noise X": "their Gaussian noise, as a share of the sinogram's maximum (default: 0.05)",
    "--data CLASS": "your own LightningDataModule, such as mine.Module; --data.KEY sets its arguments",
    "--trainer.default_root_dir DIR": "the run's folder (default: runs/<experiment>)",
    "--trainer.devices N": "GPUs, or CPU processes",
    "--trust": "let a checkpoint name classes that are neither n2i's nor in your flags",
    "--print_config": "show every value that would be used, and stop",
}
TRAINING = {
    "--trainer.max_steps N": "the length of the run, and of its cosine schedule",
    "--model.network CLASS": "such as UNet or mine.Net; --model.network.KEY sets its arguments",
    "--model.objective CLASS": "such as Noise2Inverse, HeldOutViews or Rescan",
    "--model.learning_rate X": "its peak",
    "--optimizer CLASS": "such as AdamW, with --optimizer.lr; it and --lr_scheduler replace the cosine",
    "--data.batch_size N": "slices per step on each process (default: 1)",
    "--seed_everything N": "of the first weights and the order of the steps (default: 0)",
    "--ckpt_path last": "resume the run",
    "--weights CKPT": "start a new run from these weights, which are left as they are",
    "--overwrite": "replace the run in the folder",
}
APPLYING = {
    "--ckpt_path CKPT": "a checkpoint, shipped weights or `last` (default: the run's best)",
    "--data.test_on PART": "test (the default) or validation",
    "--data.reference KIND": "what measured scans are scored against: auto, fbp or held_out",
}
PREDICTING = {"--like_input": "keep the input files' names, size and units"}


def settings(command: str) -> dict[str, str]:
    own = TRAINING if command == "fit" else APPLYING | (PREDICTING if command == "predict" else {})
    first, *rest = SHARED.items()
    return dict([first, *own.items(), *rest])


def page(command: str, summary: str) -> str:
    names = ", ".join(sorted(path.stem for path in EXPERIMENTS.glob("*.yaml")))
    sections = [
        f"usage: n2i {command} --config EXPERIMENT [--section.key VALUE ...]",
        f"n2i {command}: {summary}.",
        f"example:\n  n2i {command} --config lpd_min --data.source phantoms",
        "experiments:\n" + textwrap.fill(names, 100, initial_indent="  ", subsequent_indent="  "),
        "settings:\n" + "\n".join(f"  {flag:<32}{text}" for flag, text in settings(command).items()),
        f"`n2i {command} {EVERYTHING[0]}` lists every setting, with all of Lightning's.",
    ]
    return "\n\n".join(sections)
