import sys

import numpy as np
import pytest
from scipy import stats

from rsseg_tf import load_dataset, load_recipe
from rsseg_tf.training.data.augmentation import blur_and_add_noise, colour_jitter, orientation
from rsseg_tf.training.data.pipeline import Tiles
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.recipe import Augment
from tests.support import TINY, finish, patches, start, write, write_dataset

LABELS = patches(4, (100, 150), 13)
LABELS[(LABELS == 3) & (np.arange(150) > 15)] = 0  # a rare class


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """Bands that hold each pixel's row, column and label, and a height that holds its label."""
    folder = tmp_path_factory.mktemp("coded")
    write(folder / "i.tif", np.stack([*np.indices(LABELS.shape), LABELS * 50]).astype("uint8"))
    write(folder / "h.tif", LABELS.astype("float32") * 10 + 1000)
    write(folder / "l.tif", LABELS)
    scenes = [{"image": "i.tif", "label": "l.tif", "ndsm": "h.tif"}]
    return load_dataset(
        write_dataset(folder, bands=["y", "x", "c"], classes=list("abcd"), scenes=scenes)
    )


def tiles(dataset, augment, **more):
    plan = make_plan(dataset, load_recipe("quick", TINY | {"augment": augment} | more))
    return Tiles(plan.sampler, plan.recipe, plan.metadata)


def take(batches, count):
    return [
        np.concatenate(parts)
        for parts in zip(*batches.take(count).as_numpy_iterator(), strict=True)
    ]


@pytest.mark.parametrize("method", ["grid", "random"])
@pytest.mark.parametrize("scale", [[1, 1], [0.5, 2]])
def test_labels_and_height_follow_their_pixels(dataset, method, scale):
    augment = {"quarter_turns": True, "scale": scale, "mosaic": 0.5}
    images, labels = take(tiles(dataset, augment, sampling={"method": method}).batches(), 30)
    kept = labels != 255
    rows, columns = np.rint(images[kept][:, :2]).astype(int).T
    exact = scale == [1, 1]
    assert (LABELS[rows, columns] == labels[kept]).mean() >= (1 if exact else 0.96)
    # Resampling blends heights along the edges of patches; elsewhere they name the label exactly.
    pure = kept & (np.abs(images[..., 3] - np.rint(images[..., 3] / 10) * 10) < 1e-3)
    assert pure.sum() > 0.7 * kept.sum()
    assert (np.rint(images[pure][:, 3] / 10) - 100 == labels[pure]).mean() >= (
        1 if exact else 0.998
    )
    assert kept.all() == (exact or method == "random")  # a shrunken grid tile is padded


def test_colour_jitter_never_touches_height(dataset):
    jitter = {"brightness": 0.125, "contrast": 0.5, "saturation": 0.5, "hue": 0.2, "band_gain": 0.1}
    (plain, truth), (changed, labels) = (take(tiles(dataset, a).batches(), 5) for a in ({}, jitter))
    np.testing.assert_array_equal(changed[..., 3], plain[..., 3])
    np.testing.assert_array_equal(labels, truth)
    assert np.abs(changed - plain)[..., :3].mean() > 5
    assert changed[..., :3].min() >= 0 and changed[..., :3].max() <= 255


def test_another_camera_changes_sharpness_and_grain_but_not_height(dataset):
    metadata = tiles(dataset, {}).metadata
    plain = np.random.default_rng(0).uniform(0, 255, (40, 60, 4)).astype("float32")

    def views(**amount):
        for seed in range(200):
            blur_and_add_noise(
                np.random.default_rng(seed), Augment(**amount), metadata, image := plain.copy()
            )
            np.testing.assert_array_equal(image[..., 3], plain[..., 3])
            assert image[..., :3].mean() == pytest.approx(plain[..., :3].mean(), abs=0.7)
            yield image[..., :3]

    grain = np.array([(view - plain[..., :3]).std() for view in views(noise=0.04)])
    assert 0.4 < (grain == 0).mean() < 0.6 and grain.max() == pytest.approx(0.04 * 255, rel=0.05)
    spreads = [view[1:-1, 1:-1].std() / plain[..., :3].std() for view in views(sharpness=1)]
    assert min(spreads) == pytest.approx(1 / 3, abs=0.02) and max(spreads) > 1.5


def test_haze_fades_half_of_the_tiles_towards_a_grey(dataset):
    metadata, rng = tiles(dataset, {}).metadata, np.random.default_rng(0)
    drawn = [colour_jitter(rng, Augment(haze=0.4), metadata, np.zeros(4)) for _ in range(400)]
    hazy = [(matrix, offset) for matrix, offset in drawn if matrix[0, 0] < 1]
    assert 170 < len(hazy) < 230 and 0.6 <= min(matrix[0, 0] for matrix, _ in hazy) < 0.62
    for matrix, offset in hazy:
        np.testing.assert_allclose(matrix, np.diag([matrix[0, 0]] * 3 + [1]), atol=1e-6)
        grey = offset[0] / (1 - matrix[0, 0])
        assert 75 < grey < 245 and offset == pytest.approx([offset[0]] * 3 + [0], abs=1e-4)


@pytest.mark.parametrize("change", ["noise", "sharpness"])
def test_grain_and_sharpening_stay_within_the_range_of_values(dataset, change):
    plain, changed = (take(tiles(dataset, {change: n}).batches(), 10)[0] for n in (0, 1))
    assert (plain != changed).any() and 0 <= changed[..., :3].min() < changed[..., :3].max() <= 255


def test_each_jitter_does_what_it_says(dataset):
    metadata, pixel, means = (
        tiles(dataset, {}).metadata,
        np.array([90.0, 120, 60, 7]),
        np.full(4, 100.0),
    )

    def apply(**amount):
        matrix, offset = colour_jitter(np.random.default_rng(3), Augment(**amount), metadata, means)
        return (pixel @ matrix + offset)[:3]

    shift = apply(brightness=0.1) - pixel[:3]
    assert 0 < abs(shift[0]) <= 25.5 and np.ptp(shift) < 1e-3
    assert np.ptp((apply(contrast=0.5) - 100) / (pixel[:3] - 100)) < 1e-4
    saturated, turned = apply(saturation=0.5), apply(hue=0.2)
    assert [saturated.mean(), saturated[0], turned.mean()] == pytest.approx([90] * 3, abs=1e-3)
    assert turned.std() == pytest.approx(pixel[:3].std(), rel=1e-4) != saturated.std()
    assert abs(turned[0] - 90) > 1


@pytest.mark.parametrize(
    ("flips", "turns", "count"),
    [(False, False, 1), (True, False, 4), (False, True, 4), (True, True, 8)],
)
def test_orientations(flips, turns, count):
    rng, augment = np.random.default_rng(0), Augment(flips=flips, quarter_turns=turns)
    seen = {tuple(orientation(rng, augment)) for _ in range(200)}
    assert len(seen) == count
    assert any(sum(choice) % 2 for choice in seen) == flips  # an odd number of steps mirrors


def test_mosaic_cuts_follow_the_beta_distribution(dataset):
    source = tiles(dataset, {"mosaic": 1}, tile=512)
    cuts = np.array([source.cut(index) for index in range(4000)])
    edges = np.array([0, 5, 50, 200, 256, 400, 506, 511])
    observed = (cuts[..., None] <= edges).mean(0)
    np.testing.assert_allclose(
        observed, [stats.beta(0.3, 0.3).cdf((edges + 0.5) / 512)] * 2, atol=0.025
    )
    assert abs(np.corrcoef(cuts.T)[0, 1]) < 0.05


def test_half_the_tiles_are_four_crops_that_meet_at_the_cut(dataset):
    source = tiles(dataset, {"mosaic": 0.5, "flips": False, "mosaic_beta": 20})
    images, _ = take(source.batches(), 50)
    cuts = [source.cut(index) for index in range(200)]
    assert np.mean([cut[0] < 32 for cut in cuts]) == pytest.approx(0.5, abs=0.1)
    for image, (row, column) in zip(images, cuts, strict=True):
        origin = (image[..., 0] - np.arange(32)[:, None]) * 1000 + image[..., 1] - np.arange(32)
        quarters = [
            q for half in np.split(origin, [row]) for q in np.split(half, [column], 1) if q.size
        ]
        assert all(np.ptp(quarter) == 0 for quarter in quarters)
        assert len(np.unique(origin)) >= len(quarters) - 1


def test_a_batch_depends_on_the_seed_and_step_alone(dataset):
    augment = {"scale": [0.5, 2], "mosaic": 0.5, "hue": 0.1}
    whole = take(tiles(dataset, augment).batches(), 5)[0]
    np.testing.assert_array_equal(take(tiles(dataset, augment).batches(3), 2)[0], whole[12:])
    np.testing.assert_array_equal(
        take(tiles(dataset, augment).batches(3, range(2, 4)), 2)[0], whole[[14, 15, 18, 19]]
    )
    assert not np.array_equal(take(tiles(dataset, augment, seed=1).batches(), 5)[0], whole)


def test_each_pass_over_the_grid_takes_every_tile_once(dataset):
    images, _ = take(
        tiles(dataset, {"flips": False}, sampling={"method": "grid", "overlap": 0}).batches(), 10
    )
    corners = [tuple(corner) for corner in images[:, 0, 0, :2].astype(int).tolist()]
    grid = [(top, left) for top in (0, 32, 64, 68) for left in (0, 32, 64, 96, 118)]
    assert sorted(corners[:20]) == sorted(corners[20:]) == grid and corners[:20] != corners[20:]


def test_rare_classes_are_drawn_more_often(dataset):
    shares = [
        (take(tiles(dataset, {}, sampling={"rare_classes": r}).batches(), 100)[1] == 3).mean()
        for r in (0, 1)
    ]
    assert shares[1] > 1.3 * shares[0]


@pytest.mark.slow
def test_a_program_that_stops_reading_early_exits(dataset):
    code = f"""
import rsseg_tf.models
from rsseg_tf.training.data.pipeline import Tiles
from rsseg_tf.training.plan import make_plan
recipe = rsseg_tf.load_recipe("scratch", {{"batch_size": 48}})
plan = make_plan(rsseg_tf.load_dataset({str(dataset.path)!r}), recipe)
batches = Tiles(plan.sampler, plan.recipe, plan.metadata).batches()
plain, derived = iter(batches), batches.take(9).as_numpy_iterator()
next(plain), next(derived)
"""
    assert finish(start(program=[sys.executable, "-c", code], fresh=True)) == (0, "")
