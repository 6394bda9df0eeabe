import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from n2i.report.scan_page import ScanReport, verdict, write_scan_page
from tests.report.made_up import Page, curve

REPORT = ScanReport(
    title="scans/nut.h5",
    method="learned",
    examples=[(7, np.eye(16), np.eye(16) / 2)],
    errors={"fbp": 4.0, "smoothed_fbp": 2.0, "result": 1.5},
    held_views=12,
    smoothing=1.5,
)
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update"
USE_THE_VIEWER = """<script>
const panes = [...document.querySelectorAll(".pane")], slider = document.querySelector("input");
const press = (key) => panes[0].dispatchEvent(new KeyboardEvent("keydown", {key}));
const views = () => panes.map((pane) => {
  const frame = pane.getBoundingClientRect(), image = pane.querySelector("img").getBoundingClientRect();
  return [image.width / frame.width, (image.left - frame.left) / frame.width];
});
onload = () => {
  press("+"), press("ArrowRight");
  const moved = views();
  press("0");
  slider.value = 20, slider.dispatchEvent(new Event("input"));
  const wipe = document.querySelector(".pane i").offsetLeft / panes[2].offsetWidth;
  document.body.textContent = "RESULT" + JSON.stringify({moved, reset: views(), wipe});
};
</script>"""


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, r"Learning helped\..* 25\.0% below .*smoothed FBP"),
        ({"errors": REPORT.errors | {"result": 3.0}}, r"Learning did not help\..* 50\.0% above"),
        ({"errors": REPORT.errors | {"result": 1.9999}}, r"Learning did not help\..*about the same"),
        ({"errors": REPORT.errors | {"fbp": 1.0}}, r"Learning did not help\..*plain FBP"),
        ({"errors": REPORT.errors | {"result": np.nan}}, r"Learning did not help\..*not finite"),
        ({"errors": {}}, r"The result was not checked"),
        ({"method": "tv"}, r"TV helped"),
        ({"method": "fbp", "errors": {}}, r"This is plain FBP"),
    ],
)
def test_the_verdict_is_against_the_better_fbp_and_is_on_the_page(tmp_path, changes, expected):
    report = replace(REPORT, **changes)
    write_scan_page(tmp_path / "report.html", report)
    assert re.match(expected, verdict(report))
    assert verdict(report) in Page(tmp_path / "report.html").text


@pytest.mark.filterwarnings("error")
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
    assert {"Chart: Validation loss", "Learned minus FBP"} <= set(page.alts)


@pytest.mark.skipif(not BROWSER, reason="no Chromium on the PATH")
def test_all_panes_zoom_and_pan_together_in_a_browser(tmp_path):
    path = tmp_path / "report.html"
    write_scan_page(path, REPORT)
    path.write_text(path.read_text("utf-8") + USE_THE_VIEWER, "utf-8")
    flags = FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", path.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    seen = json.loads(re.search(r"RESULT(\{.*\})", dom)[1])
    assert np.array(seen["moved"]) == pytest.approx(np.array([[2, -0.6]] * 4), abs=0.01)
    assert np.array(seen["reset"]) == pytest.approx(np.array([[1, 0]] * 4), abs=0.01)
    assert seen["wipe"] == pytest.approx(0.2, abs=0.01)
