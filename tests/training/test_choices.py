"""What a training decides by itself: its pixel size and, given a time, its steps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsseg_tf
from rsseg_tf.saved.files import model_file, read_card
from rsseg_tf.training.coarsening import class_widths
from rsseg_tf.training.pacing import steps_within
from rsseg_tf.training.plan import make_plan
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
    assert plan.train[0].box.right == round(480 * 0.5 / plan.card.pixel_size)


def test_lite_learns_16_bit_grey_without_georeferencing_and_maps_from_onnx(tmp_path, capsys):
    file = roofs(tmp_path, 96, place=None)
    run = rsseg_tf.train(file, "lite", tmp_path / "run", overrides=TINY | {"steps": 60})
    card = read_card(model_file(run))
    assert (card.model, card.pixel_size, card.shrink) == ("lite_unet", None, 3)
    labels = read(rsseg_tf.predict(run, tmp_path / "a.tif", tmp_path / "m.tif", engine="onnx"))
    assert "3 times coarser" in capsys.readouterr().err
    assert (labels == read(tmp_path / "l.tif")).mean() > 0.9
    rsseg_tf.train(file, "lite", run, overrides=TINY | {"steps": 60})
    assert "this run is finished" in capsys.readouterr().err


def test_another_network_drops_lites_weights():
    assert rsseg_tf.load_recipe("lite", {"model": "unet"}).pretrained is None


@given(st.floats(1, 4000), st.floats(0.01, 5), st.floats(0, 60), st.integers(1, 500))
def test_the_steps_are_the_most_that_fit(budget, step, validation, every):
    def seconds(steps):
        return steps * step + -(-steps // every) * validation

    steps = steps_within(budget, step, validation, every)
    assert (steps == 1 or seconds(steps) <= budget + 1e-6) and seconds(steps + 1) > budget - 1e-6


def test_minutes_fix_the_steps_and_leave_no_other_trace(town, tmp_path, cli, monkeypatch):
    settings = {key: value for key, value in TINY.items() if key != "steps"}
    command = ("train", town, *as_flags(settings), "--checkpoint-every", 4)
    monkeypatch.setattr("rsseg_tf.training.trainer.steps_within", lambda *_: 6)
    assert cli(*command, "--minutes", 0.1, "--out", tmp_path / "timed")[0] == 0
    assert cli(*command, "--steps", 6, "--out", tmp_path / "plain")[0] == 0
    monkeypatch.setattr("rsseg_tf.training.trainer.steps_within", lambda *_: 99)
    for name in ("model.keras", "checkpoints/step-0000000006.npz"):
        (tmp_path / "timed" / name).unlink()
    assert "resuming from step 4" in cli(*command, "--minutes", 0.1, "--out", tmp_path / "timed")[2]
    timed, plain = (
        rsseg_tf.load_model(tmp_path / name).get_weights() for name in ("timed", "plain")
    )
    assert all(map(np.array_equal, timed, plain))
    assert cli(*command, "--minutes", 1, "--steps", 6, "--out", tmp_path / "both")[0] == 2
