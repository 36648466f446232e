import json
import re

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.audit.page import page
from rsseg_tf.support.findings.codes import CODES
from rsseg_tf.support.findings.finding import Finding, grouped
from tests.audit.plots import HEIGHT, TRUTH, dataset, found, picture
from tests.support import ROOT, moved, write


@pytest.fixture(autouse=True)
def no_sheet(monkeypatch):
    monkeypatch.setattr("rsseg_tf.drafting.inspect.draw_sheet", lambda *_: None)


def test_the_page_lists_the_codes_that_the_source_uses():
    source = "".join(path.read_text() for path in (ROOT / "rsseg_tf").rglob("*.py"))
    used = set(re.findall(r'Finding\(\s*"([a-z-]+)"', source))
    assert used <= set(CODES) and all(f'"{code}"' in source for code in CODES)
    assert (ROOT / "docs/findings.md").read_text() == page()


def test_a_clean_scene_has_no_finding(tmp_path):
    write(tmp_path / "h.tif", HEIGHT)
    assert found(dataset(tmp_path, {"ndsm": "h.tif"})) == {}


@pytest.mark.parametrize(
    ("key", "values", "place", "code", "cause"),
    [
        ("ndsm", HEIGHT[:, :32], 0, "missing-values", "missing on 2,048 px"),
        ("ndsm", HEIGHT + 310, 0, "odd-height", "may be a DSM"),
        ("ndsm", HEIGHT * 100, 0, "odd-height", "not in metres"),
        ("image", picture() * np.uint8([1, 1, 0])[:, None, None], 0, "flat-band", "blue is 0"),
        ("label", TRUTH, 7, "shifted-labels", "moved by -7 columns and +0 rows"),
        ("label", TRUTH[::-1], 0, "shifted-labels", "upside down"),
        ("label", TRUTH[:48], 0, "label-reading", "covers only 75%"),
    ],
)
def test_a_fault_is_named_with_its_file_and_its_scene(key, values, place, code, cause, tmp_path):
    write(tmp_path / "odd.tif", values, place=moved(place))
    finding = found(dataset(tmp_path, {key: "odd.tif"}))[code]
    assert (finding.file, finding.scenes) == (tmp_path / "odd.tif", ("s0",))
    assert cause in finding.message and "odd.tif" not in finding.message


def test_an_absent_class_and_an_empty_image(tmp_path):
    write(tmp_path / "two.tif", np.minimum(TRUTH, 1))
    write(tmp_path / "empty.tif", np.zeros_like(picture()), mask=np.zeros(TRUTH.shape, bool))
    findings = found(dataset(tmp_path, {"label": "two.tif"}, {"image": "empty.tif"}))
    assert findings["small-holes"].scenes == ("s1",)
    assert str(findings["label-reading"]).endswith("not learnt: pond")


def test_findings_are_printed_kept_and_silenced(tmp_path, cli):
    write(tmp_path / "<b>.tif", HEIGHT[:, :32])
    file = dataset(tmp_path, {"ndsm": "<b>.tif"})
    status, out, errors = cli("inspect", file, "--json")
    (finding,) = json.loads(out)["findings"]
    assert (status, json.loads(out)["pixels"]) == (2, [3600, 256, 240, 0])
    assert [finding[key] for key in ("code", "level", "scenes", "silenced")] == [
        *("missing-values", "stop", ["s0"], False)
    ]
    assert f"{finding['message']} [missing-values]" in errors
    report = tmp_path / "r.html"
    scoring = ("evaluate", file, tmp_path / "truth.tif", "--split", "train", "--report", report)
    assert cli(*scoring)[0] == 2 and not report.exists()
    _, out, errors = cli(*scoring, "--json", "--silence", "missing-values")
    assert json.loads(out)["findings"] == [finding | {"silenced": True}]
    assert errors == f"silenced: {finding['message']} [missing-values]\n"
    assert "&lt;b&gt;.tif: ndsm is missing" in report.read_text()
    status, out, _ = cli(
        "inspect", dataset(tmp_path, {"ndsm": "<b>.tif"}, silence="missing-values")
    )
    assert status == 0 and f"silenced: {finding['message']}" in out
    for code, cause in (("missing-value", "did you mean"), ("unreadable", "cannot be silenced")):
        with pytest.raises(InputError, match=cause):
            rsseg_tf.inspect(file, silence=[code])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dubai", "spacenet", "drone", "landcover", "roads", "flair"])
def test_real_sets_raise_no_false_alarm(name, real_data):
    assert rsseg_tf.inspect(real_data / name / "dataset.yaml").problems == []


def test_findings_are_joined_by_their_fields_and_not_by_their_text():
    files = ["a: b.tif", "stop: c.tif"]
    findings = [Finding("band-guess", "cause: way out", [f"s{n}"], files[n]) for n in (0, 1)]
    joined, other = grouped([*findings, Finding("flat-band", "cause: way out")])
    assert joined.line == "stop: a: b.tif, stop: c.tif: cause: way out [band-guess]"
    assert (joined.scenes, other.line) == (("s0", "s1"), "cause: way out [flat-band]")
    assert findings[1].line == "stop: stop: c.tif: cause: way out [band-guess]"


def test_notes_and_problems_are_text(tmp_path):
    write(tmp_path / "h.tif", HEIGHT + 310)
    file = dataset(tmp_path, {"ndsm": "h.tif"}, {"image": "gone.tif"})
    assert any("h.tif: ndsm runs from" in line for line in rsseg_tf.inspect(file).problems)
    report = rsseg_tf.inspect(file, silence=["odd-height"])
    assert report.problems[0] == f"s1: {tmp_path / 'gone.tif'}: no such file"
    assert report.notes[0].startswith(f"{tmp_path / 'h.tif'}: ndsm runs from")
    assert [str(own) for own in report.findings] == report.problems + report.notes
