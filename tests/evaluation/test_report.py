import json
import os
import re
import subprocess
from urllib.parse import unquote

import pytest

import rsseg_tf
from tests.support import CHROMIUM, CHROMIUM_FLAGS, noise, patches, write, write_dataset

NAMES = ['<script>document.title="run"</script>', 'R&D "林"']
PROBE = """<script>onload = () => {
  const get = id => document.getElementById(id), views = [get("viewer").getAttribute("viewBox")];
  get("closer").click();
  views.push(get("viewer").getAttribute("viewBox"));
  get("opacity").value = 0.9;
  get("opacity").dispatchEvent(new Event("input"));
  document.body.textContent = "PROBE" + encodeURIComponent(JSON.stringify({
  title: document.title, views, opacity: get("above").getAttribute("opacity"),
  layers: ["below", "above"].map(id => get(id).getAttribute("href").slice(0, 14)),
  widths: [...document.images].map(image => image.naturalWidth),
  rows: [...document.querySelectorAll("#confusion tbody th")].map(cell => cell.textContent),
  accuracy: document.querySelector("#full b").textContent,
  overflows: document.documentElement.scrollWidth > innerWidth })) + "END" }</script>"""


@pytest.fixture
def report(tmp_path):
    write(tmp_path / "a.tif", noise(1, dtype="uint16"))
    write(tmp_path / "label.tif", patches(2))
    write(tmp_path / "maps/a.tif", patches(2, seed=1))
    file = write_dataset(
        tmp_path, bands=["pan"], classes=NAMES, scenes=[{"image": "a.tif", "label": "label.tif"}]
    )
    scores = rsseg_tf.evaluate(file, tmp_path / "maps", split="train", report=tmp_path / "r.html")
    return tmp_path / "r.html", scores


def test_page_needs_nothing_beside_it(report):
    page = report[0].read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]*)', page)
    assert len(links) > 4 and all(link.startswith(("data:", "#")) for link in links)
    assert page.count("<script") == 1 and NAMES[0] not in page


def test_page_in_chromium(report, tmp_path):
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    path, scores = report
    path.write_text(path.read_text(encoding="utf-8") + PROBE, encoding="utf-8")
    flags = [
        "--headless", *CHROMIUM_FLAGS, f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]  # fmt: skip
    dom = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", path.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    ).stdout
    seen = json.loads(unquote(re.search("PROBE(%7B.*)END", dom)[1]))
    assert seen["title"].startswith("Scores") and seen["rows"] == NAMES
    assert (seen["views"], seen["opacity"]) == (["0 0 64 48", "16 12 32 24"], "0.9")
    assert seen["layers"] == ["data:image/jpe", "data:image/png"]
    assert seen["widths"] == [64] * 4 and not seen["overflows"]
    assert seen["accuracy"] == f"{scores['full']['overall_accuracy']:.4f}"


def test_the_page_of_a_large_noisy_scene_keeps_to_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr("rsseg_tf.evaluation.report.PICTURE_BYTES", 400_000)
    write(tmp_path / "a.tif", noise(3, (900, 900)))
    write(tmp_path / "label.tif", patches(2, (900, 900), 12))
    write(tmp_path / "map.tif", patches(2, (900, 900), 8))
    classes = [{"name": "a"}, {"name": "b", "objects": True}]
    scenes = [{"image": "a.tif", "label": "label.tif"}]
    file = write_dataset(tmp_path, bands=list("rgb"), classes=classes, scenes=scenes)
    rsseg_tf.evaluate(file, tmp_path / "map.tif", split="train", report=tmp_path / "r.html")
    assert 150_000 < (tmp_path / "r.html").stat().st_size < 420_000
