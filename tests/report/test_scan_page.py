import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from n2i.evaluation.erasure import Recovery
from n2i.evaluation.exposure import MOST_FACTOR, Judgement
from n2i.evaluation.halves import Halves
from n2i.report.scan_page import Band, ScanReport, write_scan_page
from n2i.volumes.output.voxels import Voxels
from n2i.volumes.scan_report import _cuts
from tests.report.made_up import Page, curve

JUDGEMENT = Judgement({"fbp": 4.0, "smoothed_fbp": 2.0, "result": 1.5}, 5.23, {}, 1.5, 0, 12)
REPORT = ScanReport(
    title="scans/nut.h5",
    method="learned",
    examples=[(7, np.eye(16), np.eye(16) / 2)],
    judgement=JUDGEMENT,
    judged=range(5, 9),
)
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update"
USE_THE_VIEWER = """<script>
const panes = [...document.querySelectorAll("details:not(#cuts) .pane")];
const slider = document.querySelector(".wiper"), all = (selector) => [...document.querySelectorAll(selector)];
const set = (input, value) => (input.value = value, input.dispatchEvent(new Event("input")));
const greys = (canvas) => [...canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data]
  .filter((_, k) => k % 4 === 0);
const press = (key) => panes[0].dispatchEvent(new KeyboardEvent("keydown", {key}));
const views = () => panes.map((pane) => {
  const frame = pane.getBoundingClientRect(), image = pane.querySelector("img").getBoundingClientRect();
  return [image.width / frame.width, (image.left - frame.left) / frame.width];
});
onload = () => {
  press("+"), press("ArrowRight");
  const moved = views();
  press("0");
  set(slider, 20);
  const wipe = document.querySelector(".pane i").offsetLeft / panes[2].offsetWidth;
  all(".cuts input").forEach((input) => set(input, 1));
  set(all("[type=number]")[0], 1300), set(all("[type=range][data-end=high]")[0], 1555);
  const cuts = all("canvas").map(greys), titles = all("canvas").map((canvas) => canvas.ariaLabel);
  const flag = all("#cuts code")[0].textContent, histogram = all(".histogram path")[0].getBBox().height;
  const seen = {moved, reset: views(), wipe, cuts, titles, flag, histogram};
  document.body.textContent = "RESULT" + JSON.stringify(seen);
};
</script>"""


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, r"Learning helped\..* smoothed FBP at 5\.2 times the exposure\. Judged in slices 5 to 8"),
        ({"exposure_factor": 0.97}, r"Learning did not help\. It did not beat smoothing.*σ = 1\.5"),
        ({"exposure_factor": 0.5, "smoothing": 0}, r"Learning did not help\..*plain FBP"),
        ({"exposure_factor": 1.02}, r"Learning was about as good as smoothing"),
        ({"exposure_factor": MOST_FACTOR}, r"Learning helped\..* 50 times.*views are too few"),
        ({"material_factors": {"dense": 9, "faint": 0.4}}, r"Learning helped, in part\..*In faint material"),
        ({"errors": JUDGEMENT.errors | {"result": np.nan}, "exposure_factor": 0.01}, r".*not finite"),
    ],
)
def test_the_verdict_says_did_not_only_of_what_is_worse_than_smoothing(tmp_path, changes, expected):
    report = replace(REPORT, judgement=JUDGEMENT._replace(**changes))
    write_scan_page(tmp_path / "report.html", report)
    assert re.match(expected, str(report.verdict))
    assert ("did not" in str(report.verdict)) == (report.judgement.exposure_factor < 1)
    assert str(report.verdict) in Page(tmp_path / "report.html").text


def test_a_warning_on_the_scan_takes_the_green_from_the_verdict():
    doubted = replace(REPORT, scan_is_doubtful=True).verdict
    assert (REPORT.verdict.style, doubted.style) == ("good", "mixed") and "warnings" in doubted.reason


def test_the_end_of_the_search_is_not_shown_as_a_gain(tmp_path):
    judgement = JUDGEMENT._replace(exposure_factor=MOST_FACTOR, material_factors={"dense": 50, "faint": 3})
    write_scan_page(tmp_path / "report.html", replace(REPORT, judgement=judgement))
    text = Page(tmp_path / "report.html").text
    assert "50×" not in text
    assert "no exposure factor describes" in text
    assert "In faint material 3×" in text


def test_the_verdict_names_the_method_and_claims_nothing_unchecked():
    assert replace(REPORT, method="tv").verdict.headline == "TV helped."
    assert replace(REPORT, method="fbp", judgement=None).verdict.headline == "This is plain FBP."
    assert replace(REPORT, judgement=None).verdict.headline == "The result was not checked."


def test_the_worst_cost_stands_beside_the_gain_and_the_resolution_is_in_the_scans_unit(tmp_path):
    recoveries = [Recovery("crack", 1, 8, 0.27, 0.52), Recovery("crack", 2, 8, 0.71, 0.66)]
    halves = Halves(7, np.eye(8), np.eye(8) / 9, {"fbp": None, "result": 3.0})
    report = replace(REPORT, recoveries=recoveries, halves=halves, voxel=(2, 0.25, 0.25), unit="mm")
    write_scan_page(tmp_path / "report.html", report)
    top, rest = (tmp_path / "report.html").read_text(encoding="utf-8").split("</header>")
    assert all(text in top for text in ("5.2×", ">27%<", ">52%<", 'alt="FBP"', 'alt="Learned"'))
    assert ">71%<" not in top
    assert all(text in rest for text in (">71%<", "Resolution (mm)", ">0.75<", "Where the halves disagree"))


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")  # which earlier tests may leave
def test_the_slice_that_opens_is_not_one_of_air(tmp_path):
    examples = [(index, np.eye(16), np.eye(16) * level) for index, level in enumerate([0.01, 0.02, 1])]
    write_scan_page(tmp_path / "report.html", replace(REPORT, examples=examples))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"open>\s*<summary>(Slice \d)", page) == ["Slice 2"]


def test_the_page_is_self_contained_and_text_stays_text(tmp_path):
    text = "</title><marquee>&amp;"
    report = replace(
        REPORT,
        title=text + "\udce9",
        steps=[(text, text, text)],
        warnings=[text],
        settings={text: {"angles": list(range(999)), "name": text}},
        curve=[{key: str(value) for key, value in row.items()} for row in curve(50)],
        examples=[(0, np.zeros((4, 4)), np.full((4, 4), np.nan))],
    )
    write_scan_page(tmp_path / "report.html", report)
    page = Page(tmp_path / "report.html")
    assert "marquee" not in page.tags
    assert page.text.count(text) == 8
    assert all(address.startswith("data:") for address in page.addresses)
    assert {"Chart: Validation loss", "FBP minus Learned"} <= set(page.alts)


def test_the_page_of_a_large_volume_stays_under_20_mb(tmp_path):
    """All its pictures are noise, which nothing compresses."""
    noise = np.random.default_rng(0).random((2, 1024, 1024), np.float32)
    store = Mock(grid=Voxels(range(1024), (range(1024),) * 2, 1, 1, "mm"), layer=1, read=lambda _: noise[:1])
    examples, band = [(index, *noise) for index in range(3)], Band(range(16), *noise[:, :16], 1, 512)
    halves = Halves(7, *noise[:, :256, :256], {"fbp": None, "result": 3.0})
    report = replace(REPORT, cuts=_cuts(store, range(1024)), examples=examples, band=band, halves=halves)
    write_scan_page(tmp_path / "report.html", report)
    assert (tmp_path / "report.html").stat().st_size < 19.5e6  # which leaves room for the charts


@pytest.mark.skipif(not BROWSER, reason="no Chromium on the PATH")
def test_the_panes_zoom_together_and_the_cuts_follow_their_controls_in_a_browser(tmp_path):
    z, y, x = np.mgrid[10:16, 20:28, 30:40]
    volume, path = (100.0 * z + 10 * y + x).astype(np.float32), tmp_path / "report.html"
    grid = Voxels(range(10, 16), (range(20, 28), range(30, 40)), 1, 1, "mm")
    store = Mock(grid=grid, layer=1, read=lambda slices: volume[slices[0] - 10][None])
    write_scan_page(path, replace(REPORT, cuts=_cuts(store, grid.slices), unit="mm"))
    assert Page(path).text.count("Attenuation (1/mm)") == 5
    path.write_text(path.read_text("utf-8") + USE_THE_VIEWER, "utf-8")
    flags = FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", path.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    seen = json.loads(re.search(r"RESULT(\{.*\})", dom)[1])
    assert np.array(seen["moved"]) == pytest.approx(np.array([[2, -0.6]] * 4), abs=0.01)
    assert np.array(seen["reset"]) == pytest.approx(np.array([[1, 0]] * 4), abs=0.01)
    assert seen["wipe"] == pytest.approx(0.2, abs=0.01)
    for drawn, cut in zip(seen["cuts"], (volume[1], volume[:, 1], volume[:, :, 1]), strict=True):
        np.testing.assert_allclose(drawn, np.clip(cut.ravel() - 1300, 0, 255), atol=1)
    assert seen["titles"] == ["Slice 11", "Row 21 of slices 10 to 15", "Column 31 of slices 10 to 15"]
    assert seen["flag"] == "--window 1300:1555" and seen["histogram"] > 0.9
