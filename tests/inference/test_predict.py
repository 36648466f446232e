import shutil
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.control import GroundControlPoint

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.datasets.synthetic import generate_town
from tests.support import (
    TINY,
    TOWN_PLACE,
    finish,
    limited,
    noise,
    read,
    start,
    visible,
    wait_until,
    with_legends,
    write_in_town,
)

TOWN = generate_town(99, (150, 210))


@pytest.fixture(scope="module")
def clean(run):
    return rsseg_tf.predict(run, np.moveaxis(TOWN.image, 0, -1))


def test_the_map(run, clean, tmp_path):
    alone = shutil.copy(run / "model.keras", tmp_path / "alone.keras")
    image = write_in_town(tmp_path / "a.tif", TOWN.image)
    rsseg_tf.predict(alone, image, tmp_path / "map.tif", probabilities=tmp_path / "p.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert (raster.crs, raster.transform, raster.nodata) == (
            TOWN_PLACE["crs"],
            TOWN_PLACE["transform"],
            255,
        )
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and raster.dtypes == ("uint8",)
        assert raster.colormap(1)[1] == (0, 0, 255, 255) and raster.tags()["CLASS_4"] == "car"
        np.testing.assert_array_equal(raster.read(1), clean)
    probabilities = read(tmp_path / "p.tif")
    np.testing.assert_allclose(probabilities.sum(0), 1, atol=1e-5)
    np.testing.assert_array_equal(probabilities.argmax(0), clean)
    assert (clean == TOWN.labels).mean() > 0.65


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tiled.TIF", {"tiled": True, "compress": "lzw"}),
        ("big.tif", {"bigtiff": "YES", "interleave": "band"}),
        ("ycbcr.tif", {"compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 98}),
        ("cog.tif", {"driver": "COG"}),
        ("a [1] é 林.vrt", {"driver": "VRT"}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}),
        ("world.png", {"driver": "PNG", "worldfile": "YES"}),
        ("world.jpg", {"driver": "JPEG", "worldfile": "YES", "quality": 98}),
        ("bare.png", {"driver": "PNG"}),
    ],
)
def test_formats(name, options, run, clean, tmp_path):
    source = write_in_town(tmp_path / "source.tif", TOWN.image)
    rasterio.shutil.copy(source, tmp_path / name, **{"driver": "GTiff"} | options)
    (tmp_path / f"{name}.aux.xml").unlink(missing_ok=True)
    with rasterio.open(rsseg_tf.predict(run, tmp_path / name, tmp_path / "map.tif")) as result:
        assert result.crs == (None if name.endswith((".png", ".jpg")) else TOWN_PLACE["crs"])
        assert (
            result.transform.is_identity
            if "bare" in name
            else result.transform == TOWN_PLACE["transform"]
        )
        assert result.compression.name == "deflate"
        assert (result.read(1) == clean).mean() >= (
            0.95 if name in ("ycbcr.tif", "world.jpg") else 1
        )


def test_ground_control_points_are_kept(run, tmp_path):
    points = [
        GroundControlPoint(row, column, 13 + column / 3e5, 52 - row / 4e5)
        for row, column in ((0, 0), (0, 99), (99, 0))
    ]
    image = write_in_town(
        tmp_path / "a.tif", TOWN.image, place={"gcps": points, "crs": "EPSG:4326"}
    )
    with rasterio.open(rsseg_tf.predict(run, image, tmp_path / "map.tif")) as result:
        assert [point.x for point in result.gcps[0]] == [point.x for point in points]


def test_nodata_does_not_poison_its_neighbours(run, clean, tmp_path):
    results = []
    for number, value in enumerate((np.nan, 3.4e38, -np.inf)):
        data = TOWN.image.astype("float32")
        data[:, 40:50, 60:70] = value
        results.append(
            read(
                rsseg_tf.predict(
                    run,
                    write_in_town(tmp_path / "a.tif", data),
                    tmp_path / f"{number}.tif",
                    refine=None,
                )
            )
        )
    assert (results[0] == 255).sum() == 100 and (results[0][40:50, 60:70] == 255).all()
    assert (results[0] == clean).mean() > 0.98 and all(
        np.array_equal(r, results[0]) for r in results
    )


@pytest.mark.parametrize("refine", [None, "superpixel-crf"])
def test_smaller_than_a_window(refine, run, tmp_path):
    result = read(
        rsseg_tf.predict(
            run,
            write_in_town(tmp_path / "a.tif", noise(3, (24, 4))),
            tmp_path / "m.tif",
            refine=refine,
        )
    )
    assert result.shape == (24, 4) and result.max() < 6


@pytest.mark.parametrize(("factor", "stops"), [(1.0, False), (16.0, True), (1 / 100, True)])
def test_unfamiliar_values_stop_the_map(factor, stops, run, tmp_path, cli):
    image = write_in_town(tmp_path / "a.tif", (TOWN.image * factor).astype("float32"))
    status, _, errors = cli("predict", run, image, "--out", tmp_path / "m.tif")
    assert status == 2 * stops and ("was trained on" in errors) == stops
    assert (tmp_path / "m.tif").exists() != stops


def test_heights_and_chosen_bands(town, tmp_path):
    overrides = TINY | {"inputs": {"bands": ["green", "nir"], "heights": ["ndsm"]}}
    run = rsseg_tf.train(town, "quick", tmp_path / "run", overrides=overrides)
    image, height = (
        write_in_town(tmp_path / "a.tif", TOWN.image),
        write_in_town(tmp_path / "h.tif", TOWN.ndsm),
    )
    with pytest.raises(InputError, match="--ndsm"):
        rsseg_tf.predict(run, image, tmp_path / "m.tif")
    options = {"engine": "tensorflow", "window": 224}
    rsseg_tf.predict(
        run, image, tmp_path / "m.tif", ndsm=height, probabilities=tmp_path / "p.tif", **options
    )
    stacked = np.dstack([TOWN.image[2], TOWN.image[0], TOWN.ndsm])
    for array, heights in ((stacked, None), (np.moveaxis(TOWN.image, 0, -1), TOWN.ndsm)):
        _, probabilities = rsseg_tf.predict(run, array, ndsm=heights, probabilities=True, **options)
        np.testing.assert_allclose(
            np.moveaxis(probabilities, -1, 0), read(tmp_path / "p.tif"), atol=1e-6
        )


@pytest.mark.parametrize("method", ["crf", "superpixel-crf"])
def test_refining_at_once_equals_refining_later(method, run, clean, tmp_path, monkeypatch):
    for module in ("inference.predictor", "crf.refine"):
        monkeypatch.setattr(f"rsseg_tf.{module}.block_side", lambda *_: 48)
    monkeypatch.setattr("rsseg_tf.inference.predictor.PANEL_VALUES", 6 * 96)
    image = write_in_town(tmp_path / "a.tif", TOWN.image)
    at_once = read(
        rsseg_tf.predict(
            run, image, tmp_path / "m.tif", refine=method, probabilities=tmp_path / "p.tif"
        )
    )
    np.testing.assert_array_equal(read(tmp_path / "p.tif").argmax(0), clean)
    np.testing.assert_array_equal(
        read(rsseg_tf.refine(image, tmp_path / "p.tif", tmp_path / "r.tif", method=method)), at_once
    )
    assert (at_once != clean).any()


def test_a_batch_goes_on_past_a_bad_file_and_skips_what_is_done(run, clean, tmp_path, cli):
    images = [write_in_town(tmp_path / folder / "a.tif", TOWN.image) for folder in ("x", "y", "z")]
    images[0].write_bytes(images[0].read_bytes()[:30_000])
    command = ["predict", run, *images, "--out", tmp_path / "maps"]
    status, _, errors = cli(*command)
    assert (
        status == 2
        and "x/a.tif: truncated" in errors
        and visible(tmp_path / "maps") == with_legends("y_a.tif", "z_a.tif")
    )
    write_in_town(images[0], TOWN.image)
    stamp = (tmp_path / "maps/y_a.tif").stat().st_mtime_ns
    status, _, errors = cli(*command)
    assert (
        status == 0
        and "skipping 2" in errors
        and (tmp_path / "maps/y_a.tif").stat().st_mtime_ns == stamp
    )
    np.testing.assert_array_equal(read(tmp_path / "maps/x_a.tif"), clean)
    status, _, errors = cli(*command, "--tta")
    assert status == 2 and "--overwrite" in errors
    write_in_town(images[1], TOWN.image[::-1])
    assert "y_a.tif: already exists" in cli(*command)[2]


def test_refusals_leave_nothing(run, tmp_path, cli):
    image, four = (
        write_in_town(tmp_path / "a.tif", TOWN.image),
        write_in_town(tmp_path / "b.tif", noise(5)),
    )
    out = tmp_path / "new/m.tif"
    for arguments, message in (
        ([run, image, "--out", image, "--overwrite"], "is an input"),
        ([run, image, "--out", tmp_path, "--overwrite"], "is an input"),
        ([run, image, "--out", four], "--overwrite"),
        ([run, four, "--out", out], "has 5 band"),
        ([run, tmp_path / "c.tif", "--out", out], "c.tif: no such file"),
        ([run, image, four, "--out", out], "need a folder"),
        ([run, image, "--out", out, "--window", 100], "104 would work"),
        ([run, image, "--out", out, "--overlap", 64], "overlap"),
        ([run, image, "--out", out, "--engine", "torch"], "unknown engine"),
        ([run, image, "--out", tmp_path / "m.png"], "must end in .tif"),
        ([image, image, "--out", out], "expected a run folder"),
    ):
        status, _, errors = cli("predict", *arguments)
        assert status == 2 and message in errors and len(errors.splitlines()) == 1, errors
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "b.tif"]


def test_onnx_equals_tensorflow_and_does_not_import_it(run, clean, tmp_path):
    pixels = np.moveaxis(TOWN.image, 0, -1)
    results = [
        rsseg_tf.predict(run, pixels, probabilities=True, engine=e)[1]
        for e in ("onnx", "tensorflow")
    ]
    np.testing.assert_allclose(*results, atol=1e-4)
    exported, image = (
        rsseg_tf.export(run, tmp_path / "m.onnx"),
        write_in_town(tmp_path / "a.tif", TOWN.image),
    )
    code = (
        "import sys, rsseg_tf; a, b, image, out = sys.argv[1:];"
        "rsseg_tf.predict(a, image, out + '/b.tif');"
        "assert not {'onnx', 'pyogrio', 'skimage', 'numba'} & set(sys.modules), 'slow to start';"
        "rsseg_tf.predict(a, image, out + '/a.tif', refine='crf');"
        "rsseg_tf.predict(b, image, out + '/c.tif', engine='onnx'); "
        "rsseg_tf.evaluate(out + '/a.tif', out + '/b.tif');"
        "sys.exit('tensorflow' in sys.modules)"
    )
    status, errors = finish(
        start(
            exported,
            run,
            image,
            tmp_path / "maps",
            program=[sys.executable, "-c", code],
            fresh=True,
        )
    )
    assert status == 0, errors
    np.testing.assert_array_equal(read(tmp_path / "maps/b.tif"), clean)


@pytest.mark.parametrize("name", ["predict", "refine"])
def test_a_kill_or_a_full_disk_harms_no_earlier_result(name, run, clean, tmp_path):
    image, out = (
        write_in_town(tmp_path / "a.tif", np.tile(TOWN.image, (1, 8, 6))),
        tmp_path / "maps/m.tif",
    )
    rsseg_tf.predict(run, image, out, probabilities=tmp_path / "p.tif")
    earlier = out.read_bytes()
    inputs = [run, image] if name == "predict" else [image, tmp_path / "p.tif"]
    command = [name, *inputs, "--out", out, "--overwrite"]
    for room in (2_000, len(earlier) // 2):
        status, errors = finish(start(*command, program=limited("RLIMIT_FSIZE", room)))
        assert status == 1 and "disk full" in errors and "Traceback" not in errors, errors
        assert sorted(path.name for path in out.parent.iterdir()) == with_legends("m.tif")
        assert out.read_bytes() == earlier
    process = start(*command)
    wait_until(lambda: list(out.parent.glob(".*/blocks")), process)
    process.kill()
    finish(process)
    assert list(out.parent.rglob("*.tif")) == [out] and out.read_bytes() == earlier
    assert finish(start(*command))[0] == 0
    assert sorted(path.name for path in out.parent.iterdir()) == with_legends("m.tif")
