import os
import shutil

import numpy as np
import pytest
import rasterio

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.inference.jobs import job
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.support.console import watching_progress
from tests.support import ROOT, noise, read, write, write_in_town


def edit(file):
    with rasterio.open(file, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write((raster.read() + 1) % 3)
    return file.read_bytes()


def test_an_edited_map_stays_when_its_probabilities_are_added(run, tmp_path):
    image = write_in_town(tmp_path / "a.tif", noise(3))
    (made,) = rsseg_tf.predict(run, [image], tmp_path / "maps")
    labels, edited = read(made), edit(made)
    rsseg_tf.predict(run, [image], made.parent, probabilities=tmp_path / "p")
    assert made.read_bytes() == edited
    np.testing.assert_array_equal(read(tmp_path / "p/a.tif").argmax(0), labels)
    rsseg_tf.predict(run, [image], made.parent, overwrite=True)
    np.testing.assert_array_equal(read(made), labels)


def test_an_edited_map_stays_when_its_server_names_no_versions(run, server, tmp_path):
    server.version = []
    write_in_town(server.folder / "a.tif", noise(3))
    for _ in range(2):
        (made,) = rsseg_tf.predict(run, [f"{server.root}/a.tif"], tmp_path / "maps")
    edited = edit(made)
    with pytest.raises(InputError, match="--overwrite"):
        rsseg_tf.predict(run, [f"{server.root}/a.tif"], made.parent)
    assert made.read_bytes() == edited


def test_progress_begins_before_the_images_are_opened(run, tmp_path, monkeypatch):
    for name in "abc":
        write_in_town(tmp_path / f"chips/{name}.png", noise(3), driver="PNG")
    events, behind = [], job.local_inputs
    monkeypatch.setattr(job, "local_inputs", lambda paths: events.append("open") or behind(paths))
    with watching_progress(lambda label, _: events.append(label)):
        rsseg_tf.predict(run, tmp_path / "chips", tmp_path / "maps")
        assert events[:4] == ["checking images"] * 3 + ["predicting"]
        events.clear()
        rsseg_tf.predict(run, tmp_path / "chips", tmp_path / "maps")
        assert events == ["open", "checking file names"] * 3 + ["checking images"] * 3


def test_a_scene_is_opened_once_to_check_it_and_once_to_map_it(run, tmp_path, monkeypatch):
    image, opened, real = write(tmp_path / "a.tif", noise(3)), [], ImageReader.__init__
    monkeypatch.setattr(ImageReader, "__init__", lambda *own: (opened.append(own), real(*own))[1])
    rsseg_tf.predict(run, image, tmp_path / "map.tif", refine="crf")
    assert len(opened) == 2


def test_a_batch_of_the_last_release_goes_on(tmp_path, capsys):
    """That release has made the map, of an image with this date."""
    stored = shutil.copytree(ROOT / "tests/formats/3", tmp_path / "stored")
    os.utime(stored / "image.tif", ns=(0, 1_700_000_000_000_000_000))
    before = (stored / "batch/image.tif").read_bytes()
    rsseg_tf.predict(stored / "taught", stored / "image.tif", stored / "batch")
    assert "skipping 1 scene" in capsys.readouterr().err
    with pytest.raises(InputError, match="--overwrite"):
        rsseg_tf.predict(stored / "taught", stored / "image.tif", stored / "batch", tta=True)
    assert (stored / "batch/image.tif").read_bytes() == before
