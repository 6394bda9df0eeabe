import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from n2i.errors import InputError
from n2i.report.preview import Preview, draw_preview

IMAGE = np.eye(8)
PREVIEW = Preview("scan", 0, IMAGE, 1, 3.5, IMAGE, 4.0, None, None, range(0), 1.0)


def test_a_preview_replaces_a_preview_and_no_other_picture(tmp_path):
    path = tmp_path / "scan_preview.png"
    for save in Image.new("L", (1560, 8)).save, Figure().savefig:
        save(path)
        mine = path.read_bytes()
        with pytest.raises(InputError, match=r"scan_preview\.png: .*--out"):
            draw_preview(PREVIEW, path)
        assert path.read_bytes() == mine
    Figure(figsize=(13, 1)).savefig(path, dpi=120)  # unsigned, as earlier releases drew it
    for _ in range(2):
        draw_preview(PREVIEW, path)
    assert Image.open(path).info["Software"] == "n2i inspect"
