"""A stop comes before anything is written, and an output records the stops that were silenced."""

import json
import pickle
import shutil

import numpy as np
import rasterio
import yaml

import rsseg_tf
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.support.findings.finding import Finding, Stop
from tests.audit.plots import HEIGHT, dataset, picture
from tests.support import moved, read, write, write_dataset, write_in_town
from tests.teaching import conftest as field

TOWN = generate_town(7, (96, 96)).image
CODE = "band-guess"
SILENCE = ("--silence", CODE)


def doubtful(path):
    """An image whose bands have names that no model knows."""
    return write_in_town(path, TOWN, says={"descriptions": ["first", "second", "third"]})


def silenced_in(path):
    return [own["code"] for own in record_of(path).get("silenced", ())]


def files_in(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def test_a_stop_is_public_short_and_survives_pickling():
    findings = [Finding(CODE, f"cause {n}", [f"s{n}"], f"{n}.tif") for n in range(20)]
    stop = pickle.loads(pickle.dumps(Stop(findings, "20 scenes:")))
    assert isinstance(stop, rsseg_tf.Stop) and isinstance(stop, rsseg_tf.InputError)
    assert stop.findings == findings
    first, second, *_, more, way_out = lines = str(stop).splitlines()
    assert (len(lines), first, second) == (8, "20 scenes:", f"0.tif: cause 0 [{CODE}]")
    assert more.startswith("and 15 more, of s5, s6") and way_out.endswith(f"--silence {CODE}")
    assert "--silence" not in str(Stop([Finding("unreadable", "no such file")]))


def test_a_stopped_map_leaves_the_earlier_one_and_no_folder(run, tmp_path, cli):
    image, good = doubtful(tmp_path / "a.tif"), write_in_town(tmp_path / "good.tif", TOWN)
    earlier = rsseg_tf.predict(run, good, tmp_path / "map.tif")
    before = files_in(tmp_path)
    for out in (earlier, tmp_path / "new/maps"):
        status, _, errors = cli("predict", run, image, "--out", out, "--overwrite")
        assert status == 2 and f"--silence {CODE}" in errors and "a.tif" in errors
    assert files_in(tmp_path) == before

    odds, refined = tmp_path / "odds.tif", tmp_path / "refined.tif"
    flags = ("--out", earlier, "--overwrite", "--probabilities", odds)
    assert cli("predict", run, image, *flags, *SILENCE)[0] == 0
    rsseg_tf.refine(image, odds, refined)
    assert [silenced_in(path) for path in (earlier, odds, refined)] == [[CODE]] * 3


def test_a_batch_skips_only_the_stopped_scene_and_keeps_its_finished_maps(run, tmp_path, cli):
    write_in_town(tmp_path / "in/a.tif", TOWN)
    doubtful(tmp_path / "in/b.tif")
    write_in_town(tmp_path / "in/c.tif", TOWN)
    command = ("predict", run, tmp_path / "in", "--out", (maps := tmp_path / "maps"))
    status, _, errors = cli(*command)
    assert status == 2 and "1 of 3 scenes were not mapped" in errors
    assert sorted(path.name for path in maps.glob("*.tif")) == ["a.tif", "c.tif"]

    status, _, errors = cli(*command, *SILENCE)
    assert status == 0 and "skipping 2 scene(s)" in errors and "silenced: " in errors
    made = files_in(maps)
    assert "skipping 3 scene(s)" in cli(*command, *SILENCE, "--silence", "border")[2]
    status, _, errors = cli(*command)  # the map of b is no answer to its stop
    assert status == 2 and "b.tif" in errors and files_in(maps) == made

    assert cli(*command, *SILENCE, "--overwrite")[0] == 0
    assert [silenced_in(maps / f"{name}.tif") for name in "abc"] == [[], [CODE], []]


def test_tune_crf_stops_unless_the_dataset_file_silences_that(run, town, tmp_path, cli):
    folder, source = shutil.copytree(run, tmp_path / "run"), rsseg_tf.load_dataset(town)
    (folder / "crf.json").unlink(missing_ok=True)
    pixels = read((scene := source.split("val")[0]).image[0]).astype("float32")
    pixels[2, :, 80:] = np.nan
    with rasterio.open(scene.image[0]) as raster:
        write(tmp_path / "a.tif", pixels, place={"transform": raster.transform, "crs": raster.crs})
    content = yaml.safe_load(town.read_text()) | {"splits": {"val": "a"}}
    content["scenes"] = [{"id": "a", "image": "a.tif", "label": str(scene.label)}]
    status, _, errors = cli("tune-crf", folder, write_dataset(tmp_path, **content))
    assert status == 2 and "[missing-values]" in errors and not (folder / "crf.json").exists()
    file = write_dataset(tmp_path, **content, silence="missing-values")
    rsseg_tf.tune_crf(folder, file, methods=["superpixel-crf"])
    (recorded,) = json.loads((folder / "crf.json").read_text())["silenced"]
    assert recorded["code"] == "missing-values"


def test_teach_stops_before_it_makes_its_folder(tmp_path, cli):
    image = write(tmp_path / "image.tif", field.picture(field.land()))
    height = write(tmp_path / "west.tif", np.float32(field.land() == 1)[:, :150])
    samples, out = field.mark(tmp_path / "samples.gpkg"), tmp_path / "runs/run"
    command = ("teach", image, samples, "--ndsm", height, "--pretrained", "none", "--out", out)
    for flags in ((), ("--watch",)):
        status, _, errors = cli(*command, *flags)
        assert status == 2 and "[missing-values]" in errors and not out.parent.exists()
    assert cli(*command, "--silence", "missing-values")[0] == 0
    recorded = json.loads((out / "run.json").read_text())["findings"]
    assert [own["code"] for own in recorded if own["silenced"]] == ["missing-values"]
    assert silenced_in(out / "map.tif") == ["missing-values"]


def test_inspect_and_train_stop_for_any_one_of_many_scenes(tmp_path, cli):
    scenes, odd = [], 41
    for number in range(45):
        place, height = moved(100 * number), HEIGHT[:, : 32 if number == odd else 64]
        write(tmp_path / f"i{number}.tif", picture(number), place=place)
        write(tmp_path / f"h{number}.tif", height, place=place)
        scenes.append({"image": f"i{number}.tif", "ndsm": f"h{number}.tif", "label": "truth.png"})
    write(tmp_path / "truth.png", np.uint8(HEIGHT > 5), place=None, driver="PNG")
    splits = {"train": [f"s{number}" for number in range(41)], "test": ["s4[1-4]"]}
    file = dataset(tmp_path, *scenes, splits=splits, classes=["ground", "roof"])
    for command in (("inspect", file), ("train", file, "--steps", 1, "--out", tmp_path / "run")):
        status, out, errors = cli(*command)
        assert status == 2 and f"h{odd}.tif" in errors and "[missing-values]" in errors
        assert "No problems" not in out and not (tmp_path / "run").exists()
