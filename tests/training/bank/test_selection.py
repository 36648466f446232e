"""Which tiles a bank takes."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.datasets.statistics import cell_counts
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.training.bank.selection import _CellSampler, select_tiles, tile_count
from rsseg_tf.training.recipe import Sampling

RARE = Sampling(rare_classes=0.25)


def scene(labels, name="a"):
    cells = cell_counts(labels, 3, 32)
    return SimpleNamespace(id=name, box=Box(0, 0, *labels.shape), cells=lambda: cells)


def numbers(tiles):
    return [tile.number for tile in tiles]


@given(st.integers(1, 400), st.integers(1, 400), st.integers(1, 60))
def test_each_cell_has_its_share_and_a_larger_bank_holds_the_smaller(height, width, count):
    scenes = [scene(np.zeros((height, width), "uint8"))]
    tiles = select_tiles(scenes, count, 128, Sampling())
    assert len(set(numbers(tiles))) == count
    assert numbers(select_tiles(scenes, count + 7, 128, Sampling()))[:count] == numbers(tiles)
    taken = Counter(tile.cell for tile in tiles)
    # Each cell is within one tile of what is due at the time when the bank is full.
    earliest, latest = (
        [(taken[cell] + step) / cell.area for cell in scenes[0].box.blocks(64)] for step in (-1, 1)
    )
    assert max(earliest) <= min(latest)


@given(st.integers(1, 400), st.integers(1, 400), st.integers(64, 300), st.integers(0, 9))
def test_a_tile_covers_its_cell_and_as_much_of_its_scene_as_it_can(height, width, side, seed):
    tiles = select_tiles([own := scene(np.zeros((height, width), "uint8"))], 5, 128, Sampling())
    for tile in tiles:
        _, box, _ = _CellSampler(tiles).draw(np.random.default_rng(seed), (side, side), tile.number)
        assert box.shape == (side, side) and tile.cell.clipped(box) == tile.cell
        assert box.clipped(own.box).shape == (min(side, height), min(side, width))


def test_a_large_dataset_is_sampled_with_its_rare_class_and_without_unlabelled_ground():
    labels = np.zeros((4096, 4096), "uint8")
    labels[:, 2048:], labels[3000:3004, 100:104] = 255, 2
    tiles = select_tiles([scene(labels)], 40, 128, RARE)
    assert max(tile.cell.right for tile in tiles) <= 2048
    assert sum(labels[tile.cell.slices].max() == 2 for tile in tiles) in (4, 5, 6)


def test_most_tiles_stay_when_some_labels_change_and_a_scene_is_added():
    labels = np.random.default_rng(0).integers(2, size=(16, 16), dtype="uint8").repeat(64, 0)
    before = select_tiles([scene(labels := labels.repeat(64, 1))], 200, 128, RARE)
    labels[:128, :256] = 1
    after = select_tiles([scene(labels[:128, :128], "b"), scene(labels)], 200, 128, RARE)
    assert 180 < len(set(numbers(before)) & set(numbers(after))) < 200


@pytest.mark.parametrize(
    ("changes", "count"),
    [({}, 400), ({"steps": 2}, 16), ({"steps": 20}, 48), ({"bank.gigabytes": 0.1}, 100)],
)
def test_a_bank_grows_with_the_steps_up_to_its_limit(changes, count):
    settings = {"steps": 1000, "tile": 256, "bank": {"crop": 128, "passes": 5}}
    assert tile_count(rsseg_tf.load_recipe("quick", settings | changes), 10**6) == count
