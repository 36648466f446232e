import csv
import json
import re
import runpy
import sys
from itertools import product

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.experiments.benchmarks import benchmarks_without_files
from rsseg_tf.experiments.paper import load_paper
from rsseg_tf.experiments.published_split import published_split
from rsseg_tf.experiments.report.tables import FormattedTable
from rsseg_tf.experiments.trials import Options, Trial
from tests import isprs_archives as fake
from tests.support import ROOT, read, visible

PAPERS = ("aspp_decoder", "fsn", "subpixel_spp", "dual_path")
SHORT = [
    "--steps",
    2,
    "--tile",
    64,
    "--batch-size",
    2,
    "--set",
    "pretrained=none",
    "--engine",
    "tensorflow",
]
SMALL = {
    "aspp_decoder": ["--set", "model_options.backbone=resnet18"],
    "subpixel_spp": ["--set", "model_options.backbone=resnet18"],
}


@pytest.fixture(scope="module")
def isprs(tmp_path_factory):
    folder, flags = tmp_path_factory.mktemp("isprs"), {}
    for name, archives in (
        ("potsdam", fake.potsdam_archives()),
        ("vaihingen", fake.vaihingen_archives()),
    ):
        download = fake.write_download(folder / f"{name.title()}.zip", archives)
        flags[name] = [f"--{name}", rsseg_tf.prepare(name, download, folder / name).parent]
    return flags


@pytest.fixture
def script(capsys, monkeypatch, tmp_path, forked_workers):
    def call(paper, *arguments):
        monkeypatch.setattr(sys, "argv", ["run.py", "--out", str(tmp_path), *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(ROOT / "experiments" / paper / "run.py"), run_name="__main__")
        return stop.value.code or 0, *capsys.readouterr()

    return call


@pytest.mark.parametrize("name", PAPERS)
def test_every_reported_score_has_its_place_and_adds_up(name):
    paper, reported = load_paper(ROOT / "experiments" / name)
    for (number, benchmark, row, labels, measure), (value, remark) in reported.items():
        table, kind = paper.tables[number], measure.split(":")[0]
        assert benchmark in table.benchmarks and row in table.rows and labels in table.labels
        assert measure in table.measures or f"{kind}:*" in table.measures
        key = (number, benchmark, row, labels)
        parts = [
            float(v)
            for k, (v, _) in reported.items()
            if k[:4] == key and k[4].startswith(f"{kind[5:]}:")
        ]
        if (
            kind.startswith("mean_")
            and parts
            and (name, number, kind) != ("aspp_decoder", "3", "mean_recall")
        ):
            assert np.mean(parts) == pytest.approx(float(value), rel=0.006), (key, remark)
    listed = {
        (n, b, row)
        for n, table in paper.tables.items()
        for b in table.benchmarks
        for row in table.rows
    }
    assert {row for _, _, row in listed - {key[:3] for key in reported}} <= {"crf"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "table", "reported"),
    [
        ("aspp_decoder", 2, "0.883"),
        ("fsn", 6, "87.91"),
        ("subpixel_spp", 1, "0.874"),
        ("dual_path", 7, "0.875"),
    ],
)
def test_one_row_from_the_download(name, table, reported, isprs, script, tmp_path):
    flags = [*isprs["potsdam"], "--row", name, "--table", table, *SHORT, *SMALL.get(name, [])]
    status, output, errors = script(name, *flags)
    assert status == 0, errors
    assert reported in output and "ours" in output and "Changed from the paper's recipe" in output
    assert visible(tmp_path / "tables") == [
        f"table{table}-potsdam.{kind}" for kind in ("csv", "md", "tex")
    ]
    page = (tmp_path / "report.html").read_text()
    assert f'reported">{reported}</td>' in page and "<img" in page and "not be drawn" not in page
    if name == "dual_path":
        assert re.search(r"Dual path +\| full +\| ours +\|[ \d.]+\| +8.56 \| +\d+\.\d \|", output)
    status, again, errors = script(name, *flags)
    assert again == output and "skipping 1 finished" in errors and "training" not in errors


def test_smoke_rows_share_a_training_and_never_show_reported_scores(script, tmp_path):
    status, output, errors = script(
        "aspp_decoder", "--smoke", "--table", 7, "--engine", "tensorflow"
    )
    assert status == 0 and errors.count("training aspp_decoder") == 1, errors
    assert (
        "SMOKE TEST" in output
        and "| reported" not in output
        and "0.883" not in output.split("\n\n")[2]
    )
    with (tmp_path / "tables/table7-synthetic.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["source"] for row in rows] == ["ours, synthetic"] * 3 and "[" in rows[2][
        "OA difference"
    ]
    page = (tmp_path / "report.html").read_text()
    verdicts = re.findall(r'<td class="text [^"]*">([^<]*)</td>\s*</tr>', page.split("</table>")[0])
    assert set(verdicts) == {"not run", "none: smoke test"}
    drawn = ("curves", "scene", "superpixels", "table7-errors", "table7-maps")
    assert {f"synthetic-{name}.png" for name in drawn} <= set(visible(tmp_path / "figures"))


@pytest.mark.slow
def test_fsn_on_the_official_test_tiles(isprs, script, tmp_path):
    flags = ["--table", "4.6", "--row", "fsn", "--set", "model=compact_unet", *SHORT]
    status, output, errors = script("fsn", *isprs["vaihingen"], *flags)
    assert status == 0 and "Section 4.6" in output and "89.5" in output, errors
    (maps,) = tmp_path.glob("runs/*/*/maps/*")
    assert {path.stem for path in maps.glob("*.tif")} == set(fake.VAIHINGEN_TEST.split())
    scores = rsseg_tf.evaluate(isprs["vaihingen"][1] / "dataset.yaml", maps)
    assert f"{100 * scores['eroded']['overall_accuracy']:.2f}" in output
    assert "3" not in json.loads((maps.parents[1] / "run.json").read_text())["scenes"]["train"]


@pytest.mark.slow
def test_any_dataset_with_seeds(town, script, tmp_path):
    flags = [
        "--dataset",
        town,
        "--table",
        4,
        "--seeds",
        "0,1",
        *SHORT,
        "--set",
        "model=compact_unet",
        "--set",
        "model_options={width: 8, units: [0, 1]}",
        "--row",
        "aspp_decoder",
    ]
    status, output, errors = script("aspp_decoder", *flags)
    assert status == 0 and "not comparable" in output and "| reported" not in output, errors
    scores = [
        rsseg_tf.evaluate(town, maps)["full"]["overall_accuracy"]
        for maps in tmp_path.glob("runs/*/*/maps/*")
    ]
    assert len(scores) == 2 and f"{np.mean(scores):.3f}" in output


def test_what_is_missing_is_found_before_any_training(isprs, script, tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise Exception("URL fetch failure")

    monkeypatch.setattr("keras.src.utils.file_utils.get_file", offline)
    monkeypatch.setattr("rsseg_tf.experiments.trials.hub_weights_of", lambda _: None)
    monkeypatch.setattr("rsseg_tf.crf.availability.has_pydensecrf", lambda: False)
    status, _, errors = script("fsn", *isprs["vaihingen"], "--set", "inputs.bands=[blue]")
    assert status == 2 and "need blue" in errors and "could not download" in errors
    assert "`crf` extra" in script("fsn", *isprs["vaihingen"], "--set", "pretrained=none")[2]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", PAPERS)
def test_every_claim_is_what_the_paper_s_own_figures_show(name):
    paper, reported = load_paper(ROOT / "experiments" / name)
    assert paper.claims
    for claim in paper.claims:
        table = paper.tables[claim.table]
        assert {claim.row, *claim.against} <= set(table.rows) and claim.measure in table.measures
        sign = 1 if claim.measure in ("overall_accuracy", "receptive_field") else -1
        for benchmark, other in product(table.benchmarks, claim.against):
            keys = [
                (claim.table, benchmark, row, table.labels[0], claim.measure)
                for row in (claim.row, other)
            ]
            if other != "crf":  # the ASPP paper says so without a figure
                own, theirs = (float(reported[key][0]) for key in keys)
                assert sign * (own - theirs) > 0, keys


def test_rows_that_two_papers_print_alike_have_one_recipe(tmp_path):
    def recipe(name, row):
        paper, _ = load_paper(ROOT / "experiments" / name)
        return Trial(paper, benchmarks_without_files(paper)[0], row, 0, Options(tmp_path)).recipe

    for row in ("fcn8s", "unet", "deeplab_v3"):
        assert recipe("dual_path", row) == recipe("aspp_decoder", row)


@pytest.mark.slow
def test_sizes_need_neither_data_nor_a_training(script, tmp_path):
    status, output, errors = script("fsn", "--table", 8, "--row", "hsn", "--row", "fsn")
    assert status == 0 and not (tmp_path / "runs").exists(), errors
    assert re.search(r"FSN +\| full +\| ours +\| +17.93 \| +596 \|", output)


def test_the_plan_of_a_row_that_does_not_fit_as_it_is(script, tmp_path):
    flags = ["--plan", "--gpu-memory", 11, "--json", "--row", "hsn", "--table", 6]
    status, output, errors = script("fsn", *flags)
    assert status == 0 and not list(tmp_path.iterdir()), errors
    (entry,) = json.loads(output)
    # 16 scenes of 23 x 23 tiles, in 8 orientations, 15 times, by tens.
    assert entry["steps"] == 16 * 23**2 * 8 * 15 / 10 and entry["batch_size"] == 10
    assert entry["recompute"] and entry["accumulate"] == 1 and 4 < entry["memory_gib"] < 11
    training = entry["steps"] * 10 * 4 * 2 * 111.2e9 / 4.6e12 / 3600
    assert training < entry["estimated_hours"] < 1.05 * training


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_every_row_fits_a_gtx_1080_ti(name, script):
    entries = json.loads(script(name, "--plan", "--gpu-memory", 11, "--json")[1])
    assert entries and all(entry["memory_gib"] <= 11 for entry in entries)


def test_the_published_split(town, tmp_path):
    dataset = published_split(
        rsseg_tf.load_dataset(town),
        rsseg_tf.load_recipe("subpixel_spp", {"tile": 96}),
        tmp_path / "t",
    )
    assert [len(ids) for ids in dataset.splits.values()] == [28, 10, 10]
    assert not any(
        "mosaic" in name for name in dataset.with_splits("without_mosaics").splits["train"]
    )

    def pairs(scenes):
        stacks = [
            np.concatenate([read(s.image[0]), read(s.label)[None]]).reshape(4, -1) for s in scenes
        ]
        return set(np.unique(np.array([1 << 24, 1 << 16, 1 << 8, 1]) @ np.hstack(stacks)))

    mosaics = [scene for scene in dataset.scenes.values() if "mosaic" in scene.id]
    assert len(mosaics) == 24 and pairs(mosaics) <= pairs(
        s for s in dataset.scenes.values() if s not in mosaics
    )


def test_class_names_stay_text():
    sheet = FormattedTable("T", [], [["=1+1", 'a&b_"c"<i>|林'], ["-0.5", "50%"]], 1)
    assert next(csv.reader(sheet.csv().splitlines()))[:2] == ["'=1+1", 'a&b_"c"<i>|林']
    assert (
        r'a\&b\_"c"\textless{}i\textgreater{}\textbar{}林' in sheet.latex()
        and r"50\%" in sheet.latex()
    )
    assert r"\<i\>\|林" in sheet.markdown()


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_every_row_from_the_download(name, isprs, script):
    status, output, errors = script(name, *isprs["potsdam"], *isprs["vaihingen"], *SHORT)
    assert status == 0 and "not run" not in output, errors


@pytest.mark.slow
def test_an_ablation_within_a_budget_from_published_weights(town, script, tmp_path):
    flags = ["--dataset", town, "--table", 4, "--steps", 2, "--hours", 0.5]
    flags += ["--tile", 64, "--set", "model_options.backbone=resnet18"]
    status, output, errors = script("aspp_decoder", *flags)
    assert status == 0 and "Shrunk to fit 0.5 hour" in output and "not run" not in output, errors
    records = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*/*/run.json")]
    assert len(records) == 2 and all("timm/resnet18" in str(r["pretrained"]) for r in records)
    assert "none: one seed" in (tmp_path / "report.html").read_text()
    _, again, errors = script("aspp_decoder", *flags)
    assert again == output and "skipping 2 finished" in errors and "timing" not in errors
