import json
import os
import re
import subprocess
from urllib.parse import unquote

import pytest

import rsseg_tf
from tests.evaluation.test_counting import GUESSED, dataset, save, scene, score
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


def probed(path, probe):
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    path.write_text(path.read_text(encoding="utf-8") + probe, encoding="utf-8")
    flags = [
        "--headless", *CHROMIUM_FLAGS, f"--user-data-dir={path.parent / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]  # fmt: skip
    dom = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", path.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    ).stdout
    return json.loads(unquote(re.search("PROBE(%7B.*)END", dom)[1]))


def test_page_in_chromium(report):
    path, scores = report
    seen = probed(path, PROBE)
    assert seen["title"].startswith("Scores") and seen["rows"] == NAMES
    assert (seen["views"], seen["opacity"]) == (["0 0 64 48", "16 12 32 24"], "0.9")
    assert seen["layers"] == ["data:image/jpe", "data:image/png"]
    assert seen["widths"] == [64] * 4 and not seen["overflows"]
    assert seen["accuracy"] == f"{scores['full']['overall_accuracy']:.4f}"


def test_points_are_drawn_where_they_are(tmp_path):
    scene(tmp_path)
    score(dataset(tmp_path), save(tmp_path / "o.gpkg", GUESSED), report=tmp_path / "r.html")
    probe = """<script>onload = () => {
      const middle = path => { const b = path.getBBox(); return [b.x + b.width / 2, b.y + b.height / 2].map(Math.round) };
      const seen = Object.fromEntries(["#marks .missed", "#marks .false", "figure .missed"].map(
        own => [own, middle(document.querySelector(own))]));
      seen.lines = document.querySelector("#marks .found").getAttribute("d").match(/M[\\d,]+L[\\d,]+/g);
      document.querySelector("#signs [name=found]").click();
      seen.left = [...document.querySelectorAll("#marks [class]")].map(own => own.classList[0]);
      document.body.textContent = "PROBE" + encodeURIComponent(JSON.stringify(seen)) + "END" }
    </script>"""  # noqa: E501
    seen = probed(tmp_path / "r.html", probe)
    assert seen["#marks .missed"] == seen["figure .missed"] == [50, 40]
    assert seen["#marks .false"] == [pytest.approx(17.5, abs=0.5), 40]
    assert seen["lines"] == ["M10,10L13,10", "M30,10L30,14"]
    assert seen["left"] == ["missed", "false"]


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
