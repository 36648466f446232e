"""What a training decides by itself: its pixel size and, given a time, its steps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.training.job import _gains_from_onednn
from rsseg_tf.training.plan import make_plan
from rsseg_tf.training.recipe import auto_values
from rsseg_tf.training.recipe.pixel_size import class_widths
from rsseg_tf.training.recipe.time_budget import steps_within
from tests.support import PLACE, TINY, as_flags, patches, read, write, write_dataset


def roofs(folder, side, place=PLACE, shape=(480, 480), road=0):
    """Write a panchromatic 16-bit scene of squares, which a road may cross."""
    labels = patches(2, shape, side)
    labels[100 : 100 + road] = 2
    write(folder / "a.tif", (labels * 900.0 + 3000).astype("uint16"), place=place)
    write(folder / "l.tif", labels, place=place)
    scenes = [{"image": "a.tif", "label": "l.tif"}]
    return write_dataset(folder, bands=["pan"], classes=["other", "roof", "road"], scenes=scenes)


@given(st.floats(0, np.pi), st.integers(6, 30))
def test_a_ribbons_width_is_measured_at_any_angle(angle, width):
    rows, columns = np.indices((600, 600)) - 299.7
    ribbon = np.abs(rows * np.cos(angle) + columns * np.sin(angle)) < width / 2
    assert class_widths([ribbon.astype("uint8")], 2)[1] == pytest.approx(width, rel=0.3)


@pytest.mark.parametrize(
    ("options", "size", "reason"),
    [
        ({"side": 96}, 1.5, "3 times the images' own, 1.5 m, as the narrowest class"),
        ({"side": 96, "road": 6}, "native", "road, is about 8 px wide"),
        ({"side": 96, "shape": (140, 480)}, 1.0, "a usual scene is only 140 px wide"),
    ],
)
def test_the_pixel_size_follows_the_narrowest_class(options, size, reason, tmp_path, capsys):
    recipe = rsseg_tf.load_recipe("quick", TINY | {"pixel_size": "auto"})
    plan = make_plan(rsseg_tf.load_dataset(roofs(tmp_path, **options)), recipe)
    assert plan.recipe.pixel_size == size and reason in capsys.readouterr().err
    assert plan.train[0].box.right == round(480 * 0.5 / plan.metadata.pixel_size)


def test_quick_learns_16_bit_grey_without_georeferencing_and_maps_from_onnx(tmp_path, capsys):
    file = roofs(tmp_path, 96, place=None)
    settings = {"model_options": TINY["model_options"], "tile": 32, "batch_size": 4, "steps": 60}
    settings |= {"model_options.taps": [1], "augment.mosaic": 0}
    run = rsseg_tf.train(file, "quick", tmp_path / "run", overrides=settings)
    metadata = read_metadata(model_file(run))
    assert (metadata.model, metadata.pixel_size, metadata.shrink) == ("dino_unet", None, 3)
    labels = read(rsseg_tf.predict(run, tmp_path / "a.tif", tmp_path / "m.tif", engine="onnx"))
    assert "3 times coarser" in capsys.readouterr().err
    assert (labels == read(tmp_path / "l.tif")).mean() > 0.9
    rsseg_tf.train(file, "quick", run, overrides=settings)
    assert "this run is finished" in capsys.readouterr().err


def test_another_network_drops_what_belongs_to_ours():
    other, own = (rsseg_tf.load_recipe("best", {"model": m}) for m in ("unet", "compact_unet"))
    assert (other.pretrained, other.predict.margin, other.model_options) == (None, None, {})
    assert own.pretrained is None and own.predict.margin and set(own.model_options) == {"units"}


@pytest.mark.parametrize(
    ("cores", "gpus", "labelled", "steps"),
    [
        (1, 0, 1e9, 1500),
        (2, 0, 1e9, 1500),
        (32, 0, 1e9, 6000),
        (2, 1, 1e9, 20000),
        (2, 1, 1e7, 2200),
    ],
)
def test_best_is_sized_to_the_machine_and_the_labels(cores, gpus, labelled, steps, monkeypatch):
    monkeypatch.setattr(auto_values, "usable_cores", lambda: cores)
    monkeypatch.setattr("tensorflow.config.list_logical_devices", lambda _: ["GPU"] * gpus)
    assert auto_values.choose_steps(rsseg_tf.load_recipe("best"), int(labelled))[0] == steps


@pytest.mark.parametrize(
    ("given", "tile", "steps"),
    [
        ({}, 96, 1200),
        ({"tile": 160, "steps": 9999}, 160, 9999),
        ({"batch_size": 1, "tile": 48}, 48, 1900),
    ],
)
def test_tile_and_steps_follow_the_data_unless_they_are_given(given, tile, steps, tmp_path, capsys):
    data = rsseg_tf.load_dataset(roofs(tmp_path, 8, shape=(90, 480)))
    recipe = make_plan(
        data, rsseg_tf.load_recipe("quick", given | {"model": "compact_unet"})
    ).recipe
    assert (recipe.tile, recipe.steps, recipe.auto) == (tile, steps, ())
    assert ("as a usual scene is 90 px wide" in capsys.readouterr().err) == ("tile" not in given)


@pytest.mark.parametrize(("steps", "chosen"), [(20, None), (350, "mixed_bfloat16")])
def test_only_a_long_training_takes_bfloat16(steps, chosen, monkeypatch):
    monkeypatch.setattr(auto_values, "trains_on_bfloat16_cpu", lambda: True)
    assert (
        auto_values.choose_precision(rsseg_tf.load_recipe("quick", {"steps": steps})) or [None]
    )[0] == chosen


@given(st.floats(1, 4000), st.floats(0.01, 5), st.floats(0, 60), st.integers(1, 500))
def test_the_steps_are_the_most_that_fit(budget, step, validation, every):
    def seconds(steps):
        return steps * step + -(-steps // every) * validation

    steps = steps_within(budget, step, validation, every)
    assert (steps == 1 or seconds(steps) <= budget + 1e-6) and seconds(steps + 1) > budget - 1e-6


@pytest.mark.slow
def test_minutes_fix_the_steps_and_leave_no_other_trace(town, tmp_path, cli, monkeypatch):
    settings = {key: value for key, value in TINY.items() if key != "steps"}
    command = ("train", town, *as_flags(settings), "--checkpoint-every", 4)
    monkeypatch.setattr("rsseg_tf.training.run.trainer.steps_within", lambda *_: 6)
    assert cli(*command, "--minutes", 0.1, "--out", tmp_path / "timed")[0] == 0
    assert cli(*command, "--steps", 6, "--out", tmp_path / "plain")[0] == 0
    monkeypatch.setattr("rsseg_tf.training.run.trainer.steps_within", lambda *_: 99)
    for name in ("model.keras", "checkpoints/step-0000000006.npz"):
        (tmp_path / "timed" / name).unlink()
    assert "resuming from step 4" in cli(*command, "--minutes", 0.1, "--out", tmp_path / "timed")[2]
    timed, plain = (
        rsseg_tf.load_model(tmp_path / name).get_weights() for name in ("timed", "plain")
    )
    assert all(map(np.array_equal, timed, plain))
    assert cli(*command, "--minutes", 1, "--steps", 6, "--out", tmp_path / "both")[0] == 2


@pytest.mark.parametrize(
    ("changes", "expected"),
    [({}, True), ({"steps": 20}, False), ({"accumulate": 8}, False), ({"model": "fsn"}, False)],
)
def test_onednn_is_asked_for_only_where_no_batch_is_one_image(changes, expected):
    assert _gains_from_onednn(rsseg_tf.load_recipe("quick", changes), False) == expected
