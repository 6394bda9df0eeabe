import numpy as np
from PIL import Image

from n2i.training.runs.panels import Example, draw_panel


def test_a_panel_takes_any_name_and_an_output_that_is_not_finite(tmp_path):
    draw_panel(
        [Example(r"$\bad{$", np.zeros((8, 8)), np.full((8, 8), np.nan), np.eye(8))], tmp_path / "a.png"
    )
    pixels = np.array(Image.open(tmp_path / "a.png").convert("L"))
    assert (pixels == 0).mean() > 0.2
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]
