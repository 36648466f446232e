import numpy as np
import pytest
import shapely
from PIL import Image

import rsseg_tf
from rsseg_tf.raster.classes import ISPRS
from tests.labelling import polygons
from tests.support import TINY, moved, noise, patches, write, write_dataset


def test_a_draft_trains_as_it_is(tmp_path, cli):
    for number in range(7):
        write(
            tmp_path / f"my images/città [{number}].TIF",
            noise(4, dtype="uint16", seed=number),
            place=moved(64 * number),
        )
        write(
            tmp_path / f"masks/città [{number}]_mask.png",
            patches(2 + (number == 3)) * 100,
            place=None,
            driver="PNG",
        )
    write(tmp_path / "my images/alone.tif", noise(4))
    write(tmp_path / "my images/__MACOSX/città [1].TIF", noise(1))
    status, _, errors = cli(
        "init", tmp_path / "my images", tmp_path / "masks", "--out", tmp_path / "new/d.yaml"
    )
    assert status == 0 and "alone.tif" in errors
    dataset = rsseg_tf.load_dataset(tmp_path / "new/d.yaml")
    assert [entry.value for entry in dataset.table.classes] == [0, 100, 200] and len(
        dataset.bands
    ) == 4
    assert [len(ids) for ids in dataset.splits.values()] == [5, 1, 1]
    assert "città [3]" in dataset.splits["train"]  # the only scene with the third class
    assert all(scene.label.stem == f"{scene.id}_mask" for scene in dataset.scenes.values())
    assert (
        rsseg_tf.train(dataset, "quick", tmp_path / "run", overrides=TINY) / "model.keras"
    ).exists()


def test_blends_along_edges_are_not_classes(tmp_path):
    colours = np.array(ISPRS.palette, "uint8")[patches(3, (256, 256), 128)]
    colours[128] = colours[127] // 2 + colours[129] // 2
    write(tmp_path / "a.tif", noise(3, (256, 256)))
    Image.fromarray(colours).save(tmp_path / "b.png")
    dataset = rsseg_tf.load_dataset(
        rsseg_tf.init(tmp_path / "a.tif", tmp_path / "b.png", tmp_path / "d.yaml")
    )
    assert sorted(dataset.table.palette) == sorted(ISPRS.palette[:3])
    assert rsseg_tf.inspect(dataset).problems == []


def test_one_vector_file_for_all_images(tmp_path):
    write(tmp_path / "images/a.tif", noise(1))
    labels = polygons(
        tmp_path / "l.gpkg", [shapely.box(0, 0, 9, 9), shapely.box(20, 20, 30, 30)], ["roof", "no"]
    )
    report = rsseg_tf.inspect(rsseg_tf.init(tmp_path / "images", labels, tmp_path / "d.yaml"))
    assert report.dataset.table.names == ["background", "no", "roof"]
    assert report.class_counts["a"].tolist() == [48 * 64 - 181, 100, 81, 0]


@pytest.mark.slow
def test_dubai_is_paired_from_its_one_folder(real_data, tmp_path):
    draft = rsseg_tf.load_dataset(
        rsseg_tf.init(real_data / "dubai", real_data / "dubai", tmp_path / "d.yaml")
    )
    known = rsseg_tf.load_dataset(real_data / "dubai")

    def pairs(dataset):
        return {tuple(file.resolve() for file in scene.files) for scene in dataset.scenes.values()}

    assert pairs(draft) == pairs(known) and set(known.table.palette) < set(draft.table.palette)


def test_nothing_to_pair(tmp_path):
    for name in ("i/north.tif", "i/south.tif", "l/east.tif", "l/west.tif"):
        write(tmp_path / name, noise(1), place=None)
    with pytest.raises(rsseg_tf.InputError, match=r"north\.tif.*east\.tif"):
        rsseg_tf.init(tmp_path / "i", tmp_path / "l", tmp_path / "d.yaml")


def test_inspect_reports_every_problem_at_once(tmp_path, cli):
    for name in "abcde":
        write(tmp_path / f"i/{name}.tif", noise(2 if name == "b" else 3))
        write(tmp_path / f"l/{name}.tif", patches(3 if name in "bc" else 2))
    (tmp_path / "l/d.tif").unlink()
    (tmp_path / "i/e.tif").write_text("text")
    scenes = [{"image": "i/{n}.tif", "label": "l/{n}.tif"}]
    classes = [
        {"name": name, "value": value} for name, value in (("$x^$", 0), ("_y", 1), ("林", 7))
    ]
    file = write_dataset(tmp_path, bands=["r", "g", "b"], classes=classes, scenes=scenes)
    status, output, errors = cli("inspect", file, "--sheet", tmp_path / "sheet.png")
    assert status == 2 and "5 problem(s)" in errors
    for expected in (
        "b.tif: has 2 band",
        "b.tif: 1,024 px",
        "c.tif: 1,024 px",
        "d.tif: no such file",
        "e.tif: not a raster",
    ):
        assert expected in errors
    assert "50.00%" in output and "absent" in output and "249" in output
    assert np.asarray(Image.open(tmp_path / "sheet.png")).std() > 10
