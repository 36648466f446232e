from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.outlining.masks import Mask
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.outlining.prompts import Prompt
from rsseg_tf.raster.scene import Scene
from tests.shapes_scene import ell, iou, picture
from tests.support import write

HOUSE, POND = ell(60, 60, 100), shapely.Point(290, 280).buffer(45)
ACROSS, LAKE = shapely.box(370, 100, 530, 160), shapely.Point(900, 620).buffer(330)


def opened(stack, path, sam):
    return Outliner(stack, SceneReader(stack, Scene("a", (path,))), sam)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    pixels = picture([HOUSE, POND, ACROSS, LAKE], (1001, 1403))
    return write(tmp_path_factory.mktemp("outliner") / "a.tif", pixels)


@pytest.fixture(scope="module")
def outliner(image, sam):
    with ExitStack() as stack:
        yield opened(stack, image, sam)


@pytest.mark.parametrize(
    "truth", [HOUSE, POND, ACROSS, LAKE], ids=["ell", "round", "across", "large"]
)
def test_a_box_or_a_click_gives_the_whole_object(outliner, truth):
    click = truth.buffer(-15).representative_point().coords[0]
    for prompt in Prompt(truth.buffer(3).bounds), Prompt(positive=[click]):
        polygon, score = outliner.outline(prompt)
        assert polygon.is_valid and iou(polygon, truth) > 0.93 and 0.8 < score <= 1
        assert polygon.centroid.distance(truth.centroid) < 0.015 * truth.area**0.5


def test_further_clicks_add_and_take_away(tmp_path, sam):
    left, right = shapely.box(100, 150, 200, 250), shapely.box(200, 150, 300, 250)
    pixels = picture([left, right])
    pixels[2, 150:250, 200:300] += 120
    with ExitStack() as stack:
        outline = opened(stack, write(tmp_path / "a.tif", pixels), sam).outline
        assert iou(outline(Prompt(None, [(150, 200), (250, 200)])).polygon, left | right) > 0.9
        assert iou(outline(Prompt(None, [(150, 200)], [(250, 200)])).polygon, left) > 0.9
        assert iou(outline(Prompt((left | right).bounds, (), [(250, 200)])).polygon, left) > 0.9


@pytest.mark.parametrize(
    "prompt",
    [Prompt(), Prompt(negative=[(5, 5)]), Prompt(positive=[(-4, 9)]), Prompt((2e3, 0, 3e3, 9)),
     Prompt((0, 0, np.nan, 9))],
)  # fmt: skip
def test_what_points_at_nothing_gives_nothing(outliner, prompt):
    assert outliner.outline(prompt) is None


def test_a_box_may_be_drawn_from_any_corner_and_beyond_the_image(outliner):
    assert outliner.outline(Prompt((163, 57, 57, 163))) == outliner.outline(
        Prompt((57, 57, 163, 163))
    )
    assert Prompt((-50, 20, 30, 5e3)).within(100, 80) == Prompt((0, 20, 30, 80), [], [])
    assert Prompt((7, 8, 7, 8)).within(100, 80) == Prompt(None, [(7, 8)], [])


def test_threads_embed_a_window_once_and_the_next_session_finds_it(image, outliner, sam, tmp_path):
    (copy := tmp_path / "copy.tif").write_bytes(image.read_bytes())
    prompt = Prompt(HOUSE.bounds)
    for runs in (1, 0):
        with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
            fresh = opened(stack, copy, sam)
            assert not fresh.is_ready(prompt)
            assert list(pool.map(fresh.outline, [prompt] * 3)) == [outliner.outline(prompt)] * 3
            assert fresh.embeddings.computed == runs and fresh.is_ready(prompt)


def test_a_view_that_is_embedded_serves_objects_of_about_its_size(outliner):
    for window in outliner.missing((0, 0, 400, 400), 100):
        outliner.embed(window)
    assert not outliner.missing((0, 0, 400, 400), 100)
    assert all(outliner.is_ready(Prompt((9, 9, 9 + side, 50)), 100) for side in (45, 100, 220))


def test_memory_holds_a_bounded_number_of_windows(outliner, monkeypatch):
    monkeypatch.setattr("rsseg_tf.outlining.embeddings.KEPT", 1)
    first, second = (outliner.window_for(own.buffer(3).bounds) for own in (HOUSE, LAKE))
    for window in first, second:
        outliner.embed(window)
    assert first not in outliner.embeddings and second in outliner.embeddings


def test_a_batch_gives_each_prompt_what_it_gets_alone(outliner):
    window = outliner.window_for(HOUSE.bounds)
    prompts = [Prompt(positive=[(70 + 8 * n, 140)]) for n in range(10)]
    prompts.insert(3, Prompt(POND.bounds))
    batch = outliner.candidates(window, prompts)
    for at in (0, 3, 10):
        (alone,) = outliner.candidates(window, [prompts[at]])
        assert [m.score for m in batch[at]] == pytest.approx([m.score for m in alone], abs=1e-4)
    pond, house = batch[3][0], max(batch[0], key=lambda mask: mask.score)
    assert pond.area == pytest.approx(POND.area, rel=0.06) and not pond.is_cut
    assert pond.centres().mean(0) == pytest.approx((290, 280), abs=1)
    assert pond.holds((290, 280)) and not house.holds((290, 280))


@given(st.integers(-3, 2), st.floats(0, 1403), st.floats(0, 1001))
def test_the_cores_of_a_level_tile_the_image(outliner, level, x, y):
    window = outliner.window_for((x, y, x, y), level)
    assert shapely.box(*window.core).distance(shapely.Point(x, y)) < 1e-9
    assert window.margin(window.core) >= 64 - 1e-9
    if level >= 0:
        cores = [shapely.box(*own.core) for own in outliner.windows(level)]
        assert sum(shapely.area(cores)) == pytest.approx(1403 * 1001)
        assert shapely.union_all(cores).area == pytest.approx(1403 * 1001)


@given(st.integers(0, 2**32))
def test_any_logits_give_a_valid_shape_that_holds_their_cells(outliner, seed):
    logits = np.random.default_rng(seed).integers(-3, 3, (7, 9)).astype(np.float32)
    logits[3, 3] = 2
    mask = Mask.of(outliner.window_for((700, 500, 700, 500), 0), 0, 1, logits)
    shape = mask.shape()
    assert shape.is_valid and shapely.dwithin(shape, shapely.points(mask.centres()), 0.51).all()


def test_the_outline_lies_where_the_logits_are_zero(outliner):
    window = outliner.window_for((0, 0, 0, 0), 0)
    rows, columns = (np.indices((128, 128)) + 0.5) * 4
    ring = 20 - abs(np.hypot(columns - 201, rows - 103) - 50)
    shape = Mask.of(window, 0, 1, ring).shape()
    centre = shapely.Point(201, 103)
    assert iou(shape, centre.buffer(70) - centre.buffer(30)) > 0.98
    whole = Mask.of(window, 0, 1, np.ones((128, 128)))
    assert whole.is_cut and outliner.polygon(whole).equals(shapely.box(0, 0, 512, 512))
