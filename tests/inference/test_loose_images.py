import numpy as np
import pytest

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.datasets.view import View
from rsseg_tf.inference.loose_images import image_scenes
from tests.support import moved, noise, patches, write

RGB = ("red", "green", "blue")
TWICE = View(((*RGB, *(f"{name}_later" for name in RGB)),))
EARLIER, LATER = noise(3, seed=1), noise(3, seed=2)


def pixels(scene, view):
    with open_scene(scene, view) as reader:
        return reader.image.read_inferred(reader.native.box)[0]


def write_date(path, data, as_bands, **options):
    if not as_bands:
        return write(path.with_suffix(".tif"), data, **options)
    for name, band in zip(("B04", "B03", "B02"), data, strict=True):
        write(path.with_name(f"{path.name}_{name}.tif"), band, **options)


@pytest.mark.parametrize(
    ("earlier", "later", "as_bands"),
    [("A/{}", "B/{}", False), ("{}_pre", "{}_post", False), ("before/{}", "after/{}", True)],
)
def test_loose_dates_are_read_as_through_the_file_of_init(earlier, later, as_bands, tmp_path):
    for number, name in enumerate("xy"):
        place = {"place": moved(100 * number)}
        write_date(tmp_path / "all" / earlier.format(name), EARLIER, as_bands, **place)
        write_date(tmp_path / "all" / later.format(name), LATER, as_bands, **place)
        write(tmp_path / f"all/label/{name}.tif", patches(2), **place)
    file = rsseg_tf.init(tmp_path / "all", tmp_path / "all/label", tmp_path / "d.yaml")
    dataset = rsseg_tf.load_dataset(file)
    scenes = image_scenes([tmp_path / "all"], View((dataset.bands,)))
    assert dataset.bands == TWICE.layouts[0] and [scene.id for scene in scenes] == ["x", "y"]
    assert {own.image for own in scenes} == {own.image for own in dataset.scenes.values()}
    assert np.array_equal(pixels(scenes[1], TWICE), np.concatenate([EARLIER, LATER]))


@pytest.fixture
def dates(tmp_path):
    return [write(tmp_path / "after.tif", LATER), write(tmp_path / "before.tif", EARLIER)]


def test_the_names_of_the_files_and_of_the_bands_order_the_dates(dates, capsys):
    (scene,) = image_scenes(dates, TWICE)
    assert np.array_equal(pixels(scene, TWICE)[:3], EARLIER)
    assert "before.tif, " in capsys.readouterr().err
    view = View((tuple(f"{name}_{date}" for date in ("post", "pre") for name in RGB),))
    assert np.array_equal(pixels(*image_scenes(dates, view), view)[:3], LATER)


@pytest.mark.parametrize("named", [0, 1])
def test_a_date_that_alone_names_its_bands_keeps_its_place(dates, named):
    write(dates[named], (LATER, EARLIER)[named][::-1], says={"descriptions": RGB[::-1]})
    found = pixels(*image_scenes(dates, TWICE), TWICE)
    assert np.array_equal(found, np.concatenate([EARLIER, LATER]))


def test_a_model_of_one_date_maps_each_by_itself(dates):
    assert [scene.id for scene in image_scenes(dates, View((RGB,)))] == ["after", "before"]


def test_dates_that_do_not_pair_up_are_refused(tmp_path):
    files = [write(tmp_path / f"{year}.tif", EARLIER) for year in (2024, 2019)]
    with pytest.raises(InputError, match=r"2019\.tif: the model takes two dates"):
        image_scenes(files, TWICE)


def test_band_files_in_a_folder_for_each_scene(tmp_path):
    for name in ("north", "south"):
        write_date(tmp_path / name / "T33", EARLIER, as_bands=True)
    scenes = image_scenes([tmp_path], view := View((RGB,)))
    assert len(scenes) == 2 and np.array_equal(pixels(scenes[1], view), EARLIER)
