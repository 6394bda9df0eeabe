from pathlib import Path

import pytest
import tifffile

from n2i import InputError
from n2i.folders import locked
from n2i.training.runs.folder import Run
from tests.cli.tiny import DATA, LPD, QUIET, into

RUN = [*LPD, "--data.phantoms=4", "--data.image_size=16", into("run")]
FIT = ["fit", *RUN, "--trainer.max_steps=1"]


def test_fit_replaces_all_of_its_own_files_and_none_of_the_users(n2i_here):
    Path("run").mkdir()
    Path("run/config.yaml").write_text("model: {}  # mine")
    with pytest.raises(InputError, match=r"config\.yaml: .*cannot show"):
        n2i_here(*FIT)
    Path("run/config.yaml").rename("run/mine.yaml")
    with locked(Path("run")), pytest.raises(InputError, match="another n2i run"):
        n2i_here(*FIT)
    n2i_here(*FIT)
    fitted = set(Path("run").rglob("*"))
    for command in ("test", "predict"):
        n2i_here(command, *RUN)
    with pytest.raises(InputError, match="would delete this data"):
        Run(Path("run")).clear("run/predictions")
    mine = [Path("run", name) for name in ("sweep.csv", "checkpoints/keep.ckpt", "logs/notes.txt")]
    mine.append(next(Path("run/predictions").rglob("*.tiff")))
    for path in mine:
        path.write_text("mine")
    before = set(Path("run").rglob("*"))
    with pytest.raises(InputError, match=f"^{', '.join(map(str, mine))}: "):
        n2i_here(*FIT, "--overwrite")
    with pytest.raises(InputError, match=f"^{mine[-1]}: "):
        n2i_here("predict", *RUN)
    assert set(Path("run").rglob("*")) == before
    for path in mine:
        path.unlink()
    n2i_here(*FIT, "--overwrite")
    assert set(Path("run").rglob("*")) == fitted


def test_predictions_are_known_after_a_kill_and_a_tiff_that_was_there_first_is_not_one(tmp_path):
    run, (mine, cut_short) = Run(tmp_path), (tmp_path / "predictions" / name for name in ("a.tif", "b.png"))
    mine.parent.mkdir()
    tifffile.imwrite(mine, [[0.0]])
    run.note_predictions(coming=["predictions/b.png"])
    run.note("predict", {})
    cut_short.write_text("a prediction")
    with pytest.raises(InputError, match=f"^{mine}: "):
        run.clear()


def test_a_sweep_does_not_replace_a_table_of_the_users(n2i_here):
    Path("run").mkdir()
    Path("run/sweep.csv").write_text("mine")
    with pytest.raises(InputError, match=r"sweep\.csv: .*cannot show"):
        n2i_here("test", "--config=fbp_tuned", *DATA, "--data.phantoms=4", *QUIET, into("run"))


def test_clearing_shards_keeps_a_file_that_only_has_the_name_of_one(n2i_here):
    (mine := Path(f"{'a' * 20}.h5")).write_text("mine")
    n2i_here("shards", "--cache=.", "--clear")
    assert mine.exists()
