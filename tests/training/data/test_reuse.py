"""Tiles that serve several steps."""

from collections import Counter
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.training.data.pipeline import Tiles, delay, fresh_tiles, tile_number
from rsseg_tf.training.data.reuse import prepared_batches
from rsseg_tf.training.plan import make_plan
from tests.support import TINY


@given(st.integers(1, 12), st.integers(1, 8))
def test_each_step_brings_as_many_new_tiles_and_none_serves_too_often(size, reuse):
    fresh, settled, uses = fresh_tiles(size, reuse), delay(reuse - 1), Counter()
    for step in range(3 * settled + 5):
        numbers = [tile_number(step, slot, size, reuse) for slot in range(size)]
        assert set(numbers) - set(uses) == set(range(step * fresh, (step + 1) * fresh))
        assert step < settled or len(set(numbers)) == size
        uses.update(numbers)
    assert max(count for number, count in uses.items() if number >= settled * fresh) <= reuse


@pytest.fixture(scope="module")
def tiles(town):
    recipe = rsseg_tf.load_recipe("quick", TINY | {"batch_size": 5, "reuse": 3, "augment": {}})
    plan = make_plan(rsseg_tf.load_dataset(town), recipe)
    return Tiles(plan.sampler, plan.recipe, plan.metadata)


@pytest.mark.parametrize("first", [0, 30, 100])
def test_prepared_batches_are_the_plain_ones_and_prepare_each_tile_once(first, tiles):
    seen = []

    def prepare(images, labels):
        seen.append(images.tobytes())
        return (images, -images), labels

    ours = islice(prepared_batches(tiles, first, prepare), 70)
    for ((images, negated), labels), plain in zip(ours, tiles.batches(first), strict=False):
        np.testing.assert_array_equal(images, plain[0])
        np.testing.assert_array_equal(negated, -plain[0])
        np.testing.assert_array_equal(labels, plain[1])
    assert len(set(seen)) == len(seen) == 70 + min(first, delay(2))


def test_a_tile_that_comes_again_can_be_turned_with_its_labels(tiles):
    turned = next(prepared_batches(tiles, 0, lambda *pair: pair, turning=True))
    for own in turned:
        np.testing.assert_array_equal(own[2], np.rot90(own[0]))
