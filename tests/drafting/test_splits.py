from contextlib import ExitStack
from itertools import combinations

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import rsseg_tf
from rsseg_tf import InputError
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.drafting.stratification import split_totals, stratified_split
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.training.plan import make_plan
from rsseg_tf.vector.shapes.regions import Region
from tests.labelling import drafted, polygons, shares
from tests.support import PLACE, TINY, moved, noise, patches, read, write, write_dataset

SHAPE = (300, 420)
TRUTH = patches(2, SHAPE, 20)
for top, left in ((10, 10), (150, 380), (280, 200)):
    TRUTH[top : top + 8, left : left + 8] = 2  # a class in just three places


def ground(dataset, split):
    """Return the pixels of the one image that a split has."""
    with ExitStack() as stack:
        readers = [SceneReader(stack, scene) for scene in dataset.split(split)]
        return np.any([reader.region.mask(reader.native.box) for reader in readers], 0)


@pytest.fixture
def mosaic(tmp_path):
    write(tmp_path / "a.tif", noise(3, SHAPE))
    return drafted(tmp_path / "a.tif", write(tmp_path / "l.tif", TRUTH), tmp_path).dataset


PLACES = {
    "north up": PLACE,
    "plain": None,
    "turned": PLACE | {"transform": PLACE["transform"] @ Affine.rotation(30)},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(1e-6, 0, 13.3, 0, -1e-6, 52.5)},
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_one_image_is_cut_so_that_each_split_has_each_class(place, tmp_path):
    image = write(tmp_path / "a.tif", noise(3, SHAPE), place=place)
    report = drafted(image, write(tmp_path / "l.tif", TRUTH, place=place), tmp_path)
    masks = {name: ground(report.dataset, name) for name in ("train", "val", "test")}
    assert (sum(masks.values()) == 1).all() and 0.6 < masks["train"].mean() < 0.8
    assert all(set(TRUTH[mask]) == {0, 1, 2} for mask in masks.values())
    assert list(shares(report).values()) == [*np.bincount(TRUTH.ravel()), 0]


@pytest.mark.parametrize("pixel_size", ["native", 0.8, 0.3])
def test_training_owes_nothing_to_held_out_blocks(pixel_size, mosaic, tmp_path):
    def learnt():
        plan = make_plan(mosaic, rsseg_tf.load_recipe("quick", TINY | {"pixel_size": pixel_size}))
        return (
            [part.digest for part in plan.train],
            plan.metadata,
            [part.digest for part in plan.val],
        )

    before, held_out = learnt(), ~ground(mosaic, "train")
    write(tmp_path / "a.tif", np.where(held_out, 255, noise(3, SHAPE)).astype("uint8"))
    write(tmp_path / "l.tif", np.where(held_out, 0, TRUTH).astype("uint8"))
    after = learnt()
    assert before[:2] == after[:2] and before[2] != after[2]


def test_a_split_of_blocks_is_mapped_and_scored(mosaic, tmp_path, cli):
    run = rsseg_tf.train(mosaic, "quick", tmp_path / "run", overrides=TINY)
    whole = read(
        rsseg_tf.predict(run, tmp_path / "a.tif", tmp_path / "whole.tif", engine="tensorflow")
    )
    (part,) = rsseg_tf.predict(run, mosaic, tmp_path / "maps", engine="tensorflow")
    inside = ground(mosaic, "test")
    np.testing.assert_array_equal(read(part), np.where(inside, whole, 255))
    for maps in (tmp_path / "maps", tmp_path / "whole.tif"):
        scores = rsseg_tf.evaluate(mosaic, maps, report=tmp_path / "r.html", overwrite=True)
        assert scores["full"]["pixels"] == inside.sum() and scores["unpredicted_pixels"] == 0
        assert scores["full"]["overall_accuracy"] == pytest.approx((whole == TRUTH)[inside].mean())
    assert (
        rsseg_tf.tune_crf(run, mosaic, methods=["crf"], engine="tensorflow")["pixels"]
        == ground(mosaic, "val").sum()
    )


def test_inspect_draws_the_blocks(mosaic, tmp_path):
    sheet = np.array(Image.open(rsseg_tf.inspect(mosaic, sheet=tmp_path / "s.png").sheet))[..., :3]
    for colour in ((255, 212, 0), (0, 229, 255)):
        assert (sheet == colour).all(-1).sum() > 500


def test_outside_the_area_nothing_counts(tmp_path):
    image = write(tmp_path / "a.tif", noise(3, (64, 64)))
    roofs = polygons(tmp_path / "roofs.gpkg", [shapely.box(4, 4, 20, 20)], ["roof"])
    half = polygons(tmp_path / "half.geojson", [shapely.box(0, 0, 32, 64)], [""], "EPSG:4326")
    for area in (half, "500000,5799968,500016,5800000"):
        counts = shares(drafted(image, roofs, tmp_path, area=area))
        assert counts == {"background": 1792, "roof": 256, "ignored": 2048}
    with pytest.raises(InputError, match="overlaps none of the images"):
        drafted(image, roofs, tmp_path, area=(0, 0, 5, 5))


@given(
    st.lists(
        st.tuples(st.floats(-20, 300), st.floats(0, 200), st.floats(1, 60)),
        min_size=1,
        max_size=6,
    )
)
def test_a_regions_parts_hold_each_of_its_pixels_once(discs):
    shapes = [shapely.Point(x + 0.013, y + 0.007).buffer(radius) for x, y, radius in discs]
    grid, covered = Grid(200, 300), np.zeros((200, 300), int)
    region = Region(grid, blocks=[shape.wkt for shape in shapes])
    for part in region.parts:
        for box in part.blocks(37):
            covered[box.slices] += region.mask(box)
    rows, columns = np.indices(covered.shape) + 0.5
    np.testing.assert_array_equal(
        covered, shapely.contains_xy(shapely.union_all(shapes), columns, rows)
    )


@given(st.integers(1, 30), st.integers(0, 99))
def test_training_keeps_every_class(pieces, seed):
    counts = (np.random.default_rng(seed).random((pieces, 6)) < 0.2).astype(int)
    assert np.array_equal(split_totals(counts, stratified_split(counts))[0] > 0, counts.any(0))


@pytest.mark.parametrize(
    ("image", "label"),
    [
        ("{split}/images/{n}.png", "{split}/masks/{n}.png"),
        ("images/{split}2017/{n}.png", "masks/{split}2017/{n}.png"),
        ("{split}_images/{n}.png", "{split}_labels/{n}.png"),
        ("images/{split}_{n}.png", "masks/{split}_{n}.png"),
        ("images/{n}.png", "masks/{n}.png"),  # with lists beside them
    ],
)
def test_given_splits_are_kept(image, label, tmp_path):
    given, root = {"Training": [0, 1], "valid": [2, 3, 4], "test": [5]}, tmp_path / "data"
    for split, numbers in given.items():
        for n in numbers:
            for name, data in ((image, noise(3, seed=n)), (label, patches(2))):
                write(root / name.format(split=split, n=n), data, place=None, driver="PNG")
        if "{split}" not in image:
            (root / f"{split}.txt").write_text("\n".join(map(str, numbers)))
    splits = rsseg_tf.load_dataset(rsseg_tf.init(root, root, tmp_path / "d.yaml")).splits
    assert {name: [int(i[-1]) for i in ids] for name, ids in splits.items()} == dict(
        zip(("train", "val", "test"), given.values(), strict=True)
    )


def chips(folder, boxes):
    for number, box in enumerate(boxes):
        place = moved(box.left, box.top)
        write(folder / f"images/{number}.tif", noise(1, box.shape, seed=number), place=place)
        write(folder / f"labels/{number}.tif", patches(2, (800, 800))[box.slices], place=place)
    return drafted(folder / "images", folder / "labels", folder)


@pytest.mark.parametrize(
    "boxes",
    [
        [Box(y, x, y + 64, x + 64) for y in range(0, 160, 32) for x in range(0, 160, 32)],
        [Box(0, x, 64, x + 64) for x in range(0, 600, 48)],
        [Box(0, 0, 300, 300), Box(100, 150, 400, 450)],
        [Box(0, 0, 256, 256)] * 8,
    ],
    ids=["half overlapping", "a strip", "two flights", "several dates"],
)
def test_overlapping_images_never_put_ground_in_two_splits(boxes, tmp_path):
    report, covered = chips(tmp_path, boxes), {}
    for name in ("train", "val", "test"):
        covered[name] = np.zeros((800, 800), bool)
        for scene in report.dataset.split(name):
            with ExitStack() as stack:
                reader = SceneReader(stack, scene)
                covered[name][boxes[int(scene.image[0].stem)].slices] |= reader.region.mask(
                    reader.native.box
                )
    assert not any((a & b).any() for a, b in combinations(covered.values(), 2))
    assert covered["train"].sum() > covered["test"].sum() and "overlap" not in str(report.notes)


def test_ground_in_two_splits_is_reported(tmp_path, cli):
    chips(tmp_path, [Box(0, 0, 64, 64), Box(0, 32, 64, 96), Box(0, 96, 64, 160)])
    common = {"bands": ["a"], "classes": ["x", "y"]}
    scenes = [{"image": "images/{n}.tif", "label": "labels/{n}.tif"}]
    file = write_dataset(
        tmp_path, **common, scenes=scenes, splits={"train": "0", "test": "1", "val": "2"}
    )
    (remark,) = rsseg_tf.inspect(file).notes
    assert "0 (train; 50% shared with 1 of test)" in remark and "val" not in remark
    one = {"image": "images/0.tif", "label": "labels/0.tif"}
    halves = [
        one | {"id": name, "area": [500_000 + x, 0, 500_020 + x, 9e6]}
        for name, x in (("a", 0), ("b", 12))
    ]
    file = write_dataset(tmp_path, **common, scenes=halves, splits={"train": "a", "test": "b"})
    status, _, errors = cli("train", file, "--out", tmp_path / "run")
    assert status == 2 and "no ground may be in two splits" in errors
