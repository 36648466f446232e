"""Held-out means unseen: by ground, and by content. The pictures are synthetic."""

import json
from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio import warp
from scipy import ndimage

import rsseg_tf
from rsseg_tf.audit.leakage import separated
from rsseg_tf.datasets.copies import Fingerprint, find_copies
from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.findings.finding import Stop
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.run.splits import training_data
from rsseg_tf.training.run.trainer import Trainer
from tests.support import PLACE, TINY, moved, patches, write, write_dataset


def terrain(seed, shape=(96, 96)):
    layers = np.random.default_rng(seed).normal(size=(3, *shape))
    field = sum(
        s * ndimage.gaussian_filter(layer, s) for layer, s in zip(layers, (1, 2, 5), strict=True)
    )
    return np.clip(120 + 60 * field, 1, 254).astype("uint8")


def turned(array, way):
    return np.rot90(array[:, ::-1] if way >= 4 else array, way % 4)


def copies(*pictures):
    prints = [Fingerprint.of(np.asarray(own, "float32")) for own in pictures]
    return list(find_copies(prints, range(len(prints))))


@settings(max_examples=15)
@given(st.integers(0, 99), st.integers(0, 48), st.integers(0, 40), st.integers(0, 7))
def test_a_shifted_and_turned_chip_is_placed_exactly(seed, left, top, way):
    whole = terrain(seed, (144, 144))
    first, second = whole[:96, :96], turned(whole[top : top + 96, left : left + 96], way)
    (copy,) = copies(first, second, terrain(seed + 1))
    rows, columns = np.mgrid[top:96, left:96].reshape(2, -1)
    x, y, _ = (copy.transform @ [columns + 0.5, rows + 0.5, np.ones(len(rows))]).astype(int)
    assert (copy.first, copy.second) == (0, 1)
    np.testing.assert_array_equal(second[y, x], first[rows, columns])


@pytest.mark.parametrize(
    "change",
    [
        lambda own: own.point(lambda value: 255 * (value / 255) ** 0.7),
        lambda own: own.rotate(20, Image.Resampling.BICUBIC),
        lambda own: own.resize((200, 150)),
        lambda own: own.crop((8, 8, 120, 120)).resize((128, 128)),
    ],
    ids=["brightened", "rotated", "stretched", "zoomed"],
)
def test_an_augmented_jpeg_is_a_copy(change, tmp_path):
    change(Image.fromarray(original := terrain(0, (128, 128)))).save(tmp_path / "a.jpg")
    assert len(copies(original, Image.open(tmp_path / "a.jpg"))) == 1


def test_look_alikes_and_neighbours_are_no_copies():
    rng, whole, roof = np.random.default_rng(0), terrain(0, (192, 192)), np.full((64, 64), 80.0)
    roof[10:30, 10:30] = 200
    blank = [np.zeros((64, 64)), np.zeros((64, 64)), np.full((64, 64), np.nan)]
    water = [rng.normal(40, 1, (64, 64)).round() for _ in range(4)]
    one_plan = [roof + rng.normal(0, 4, roof.shape) for _ in range(4)]
    lone_roofs = [np.roll(roof, shift, (0, 1)) for shift in (3, 11, 20)]
    adjoining = [whole[box.slices] for box in Box(0, 0, 192, 192).blocks(96)]
    assert copies(*blank, *water, *one_plan, *lone_roofs, *adjoining) == []


def chip(folder, name, image, place=None, **profile):
    write(folder / f"images/{name}.tif", image, place=place, **profile)
    write(folder / f"masks/{name}.tif", patches(2, image.shape[-2:]), place=place)


def dataset(folder, **splits):
    scenes = [{"image": "images/{n}.tif", "label": "masks/{n}.tif"}]
    return write_dataset(folder, bands=["a"], classes=["x", "y"], scenes=scenes, splits=splits)


def used(data, scene_id):
    with open_scene(data.scenes[scene_id]) as reader:
        return reader.region.mask(reader.native.box)


def test_init_keeps_flipped_copies_in_one_split(tmp_path):
    for number in range(8):
        for way in (0, 3, 4):
            chip(tmp_path, f"{way}_{number}", turned(terrain(number, (64, 64)), way))
    file = rsseg_tf.init(tmp_path / "images", tmp_path / "masks", tmp_path / "d.yaml")
    splits = rsseg_tf.load_dataset(file).splits
    sources = [{scene_id[-1] for scene_id in ids} for ids in splits.values()]
    assert list(map(len, sources)) == [6, 1, 1] and list(map(len, splits.values())) == [18, 3, 3]


@pytest.mark.parametrize(("side", "stride", "count"), [(96, 48, 5), (200, 100, 2)])
def test_init_divides_overlapping_chips_without_georeferencing(side, stride, count, tmp_path):
    whole, boxes = terrain(0, (300, 300)), {}
    for number, (row, column) in enumerate(np.ndindex(count, count)):
        top, left = row * stride, column * stride
        boxes[str(number)] = Box(top, left, top + side, left + side)
        chip(tmp_path, number, turned(whole[boxes[str(number)].slices], number % 4))
    file = rsseg_tf.init(tmp_path / "images", tmp_path / "masks", tmp_path / "d.yaml")
    data, covered = rsseg_tf.load_dataset(file), np.zeros((3, 300, 300), bool)
    for own, name in zip(covered, ("train", "val", "test"), strict=True):
        for scene in data.split(name):
            stem = scene.image[0].stem
            own[boxes[stem].slices] |= np.rot90(used(data, scene.id), -int(stem))
    assert covered.sum(0).max() == 1 and covered[0].sum() > covered[2].sum()


def test_a_copy_of_a_held_out_image_is_dropped_from_given_splits(tmp_path):
    names = {"train/a": 0, "train/b": 1, "train/c": 2, "valid/d": 1, "test/e": 3}
    for name, seed in names.items():
        chip(tmp_path, name, turned(terrain(seed), 5 if name == "valid/d" else 0))
    file = rsseg_tf.init(tmp_path / "images", tmp_path / "masks", tmp_path / "d.yaml")
    splits = rsseg_tf.load_dataset(file).splits
    assert [[i[-1] for i in ids] for ids in splits.values()] == [["a", "c"], ["d"], ["e"]]


@pytest.mark.parametrize("code", ["split-overlap", "duplicate-scene"])
def test_only_the_shared_pixels_are_left_out_of_train_and_val(code, tmp_path):
    whole = terrain(0, (96, 224))
    for name, left in (("a", 0), ("b", 64), ("c", 128)):
        place = moved(left) if code == "split-overlap" else None
        chip(tmp_path, name, whole[:, left : left + 96], place)
    file = dataset(tmp_path, train="a", val="b", test="c")
    data, (finding,) = separated(rsseg_tf.load_dataset(file))
    assert finding.code == code and "a (train; 33% shared with b of val)" in finding.message
    assert all((used(data, i) == (np.arange(96) < 64)).all() for i in "ab")
    assert used(data, "c").all()
    assert rsseg_tf.inspect(file).class_counts["a"][:-1].sum() == 96 * 64
    plan = make_plan(
        training_data(rsseg_tf.load_dataset(file)), rsseg_tf.load_recipe("quick", TINY)
    )
    (cached,) = plan.train
    assert cached.class_counts == np.bincount(patches(2, (96, 96))[:, :64].ravel()).tolist()
    assert cached.statistics[0].mean == pytest.approx(whole[:, :64].mean())


def test_ground_is_shared_across_systems_and_dates(tmp_path):
    chip(tmp_path, "a", terrain(0), PLACE)
    x, y = PLACE["transform"] @ (48, 48)
    (east,), (north,) = warp.transform(PLACE["crs"], "EPSG:4326", [x], [y])
    corner = Affine(1e-5, 0, east, 0, -1e-5, north)
    chip(tmp_path, "b", terrain(1), {"crs": "EPSG:4326", "transform": corner})
    data, _ = separated(rsseg_tf.load_dataset(dataset(tmp_path, train="a", test="b")))
    kept = used(data, "a")
    assert not kept[49:, 49:].any() and kept[:46].all() and kept[:, :46].all()


def test_what_is_not_held_out_takes_nothing_away(tmp_path):
    collared = np.where(np.arange(96) < 32, 0, terrain(1)).astype("uint8")
    chip(tmp_path, "a", terrain(0), PLACE)
    chip(tmp_path, "collar", collared, moved(64), nodata=0)
    chip(tmp_path, "neighbour", terrain(2), moved(0, 96))
    chip(tmp_path, "bare", terrain(3), PLACE)
    data = rsseg_tf.load_dataset(
        dataset(tmp_path, train="a", test=["collar", "neighbour"], predict="bare")
    )
    data.scenes["bare"] = replace(data.scenes["bare"], label=None)
    assert separated(data) == (data, [])


def test_all_commands_stop_if_nothing_is_left_unless_the_split_is_published(tmp_path, cli):
    chip(tmp_path, "train_a", terrain(0), PLACE)
    chip(tmp_path, "test_a", terrain(1), PLACE)
    file, out = dataset(tmp_path, train="train_a", test="test_a"), tmp_path / "out.yaml"
    for command in (
        ("init", tmp_path / "images", tmp_path / "masks", "--out", out),
        ("train", file, "--out", out, "--steps", 1),
        ("inspect", file),
    ):
        status, output, errors = cli(*command)
        assert status == 2 and "nothing is left" in output + errors and not out.exists()
    data = rsseg_tf.load_dataset(file)
    with pytest.raises(Stop):
        training_data(data)
    published = replace(data, as_published=True)
    assert training_data(published) == published


def test_a_changed_image_is_looked_at_again(tmp_path):
    for name, seed in (("a", 0), ("b", 1), ("c", 2)):
        chip(tmp_path, name, terrain(seed))
    data = rsseg_tf.load_dataset(dataset(tmp_path, train=["a", "b"], test="c"))
    assert separated(data)[0].splits["train"] == ("a", "b")
    chip(tmp_path, "c", terrain(1))
    assert all(separated(data)[0].splits["train"] == ("a",) for _ in range(2))


def test_a_stopped_run_resumes_on_the_ground_that_it_began_with(tmp_path, monkeypatch, capsys):
    for name, left in (("a", 0), ("b", 64), ("c", 300)):
        chip(tmp_path, name, terrain(left), moved(left))
    run, plans = tmp_path / "run", []

    def stop(trainer):
        plans.append(trainer.plan)
        trainer._checkpoint()
        raise ZeroDivisionError

    monkeypatch.setattr(Trainer, "train", stop)
    for splits in ({"train": "a", "test": "b"}, {"train": ["a", "b"], "val": "c"}):
        with pytest.raises(ZeroDivisionError):
            rsseg_tf.train(dataset(tmp_path, **splits), "quick", run, overrides=TINY)
    assert json.loads((run / "run.json").read_text())["scenes"] == {"train": ["a"], "val": []}
    assert [sum(own.train[0].class_counts) for own in plans] == [96 * 64] * 2
    assert plans[1].scene_ids == plans[0].scene_ids
    assert "[unused-scene]" in capsys.readouterr().err
