import numpy as np
import pyogrio
import pytest

import rsseg_tf
from rsseg_tf.errors import InputError
from tests.support import noise, patches, write, write_dataset

COLOURS = [(0, 0, 0), (255, 255, 255), (255, 0, 0)]


def table(key, spellings):
    return [{"name": f"c{index}", key: spelling} for index, spelling in enumerate(spellings)]


@pytest.mark.parametrize(
    ("classes", "truth", "held", "options"),
    [
        (table("value", [0, 255]), [0, 255], [0, 255], {}),
        (table("value", [0, 255]), [0, 255], [0, 255], {"nodata": 0}),
        (table("value", [0, 255]), [0, 255], [0, 1], {}),
        (table("value", [1, 2, 3]), [1, 2, 3], [1, 2, 3], {}),
        (table("value", [1, 2, 3]), [1, 2, 3], [0, 1, 2], {}),
        (table("value", [10, 300, 80]), [10, 300, 80], [10, 300, 80], {}),
        (table("color", COLOURS[:2]), [0, 255], [0, 255], {}),
        (table("color", COLOURS), COLOURS, [0, 1, 2], {}),
        (
            table("color", COLOURS),
            COLOURS,
            [2, 0, 1],
            {"colormap": dict(zip([2, 0, 1], COLOURS, strict=True))},
        ),
    ],
)
def test_another_programs_map_holds_values_colours_or_indices(
    classes, truth, held, options, tmp_path
):
    labels, dtype = patches(len(classes)), "uint16" if 300 in truth else "uint8"
    painted = np.array(truth, dtype)[labels]
    label = write(tmp_path / "l.tif", np.moveaxis(painted, -1, 0) if painted.ndim == 3 else painted)
    foreign = write(tmp_path / "m.tif", np.array(held, dtype)[labels], **options)
    file = write_dataset(tmp_path, bands=["a"], classes=classes, scenes=[{"image": "l.tif"}])
    scores = rsseg_tf.evaluate(label, foreign, classes=file)["full"]
    assert scores["overall_accuracy"] == 1 and scores["pixels"] == labels.size
    result = rsseg_tf.vectorize(
        foreign, tmp_path / "m.gpkg", classes=rsseg_tf.load_dataset(file).table
    )
    names, _, areas = pyogrio.raw.read(result, layer=0)[3]
    assert areas[names == "c1"].sum() == (labels == 1).sum() / 4


def test_a_folder_of_maps_is_read_in_one_way(tmp_path):
    """The first map could hold the values 1 and 2, but the second shows that both hold indices."""
    for name, labels in (("a", patches(2) + 1), ("b", patches(3))):
        write(tmp_path / f"i/{name}.tif", noise(1))
        write(tmp_path / f"l/{name}.tif", labels + 1)
        write(tmp_path / f"m/{name}.tif", labels)
    scenes = [{"image": "i/{n}.tif", "label": "l/{n}.tif"}]
    file = write_dataset(tmp_path, bands=["a"], classes=table("value", [1, 2, 3]), scenes=scenes)
    assert rsseg_tf.evaluate(file, tmp_path / "m", split="all")["full"]["overall_accuracy"] == 1


def test_255_among_indices_is_nodata_only_if_tagged_where_a_class_has_that_value(tmp_path):
    labels = patches(2)
    label = write(tmp_path / "l.tif", labels * 255)
    held = np.where(np.arange(64) < 8, 255, labels).astype("uint8")
    classes = table("value", [0, 255])
    file = write_dataset(tmp_path, bands=["a"], classes=classes, scenes=[{"image": "l.tif"}])
    with pytest.raises(InputError, match=r"m\.tif: .* also a class's value.*--nodata 255"):
        rsseg_tf.evaluate(label, write(tmp_path / "m.tif", held), classes=file)
    tagged = write(tmp_path / "tagged.tif", held, nodata=255)
    scores = rsseg_tf.evaluate(label, tagged, classes=file)["full"]
    assert np.trace(scores["confusion"]) == labels[:, 8:].size
    assert sum(scores["unpredicted"]) == labels[:, :8].size
