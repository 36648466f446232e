"""Imagery that is unlike a model's training is stopped, and other ground or light is not."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsseg_tf
from benchmarks.domain_shift import measure
from rsseg_tf.datasets.statistics import BandStatistics
from rsseg_tf.datasets.synthetic import generate_town
from rsseg_tf.errors import InputError
from rsseg_tf.inference.domain_shift import array_remarks
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.reading.pixels import ArrayPixels
from rsseg_tf.saved.metadata import ModelMetadata, parse_metadata, standardised
from tests.support import write_in_town

RGB = ["red", "green", "blue"]
# Synthetic grass, roofs and water, in red, green, blue and near infrared.
GROUND = np.array([(70, 130, 60, 175), (190, 85, 60, 140), (45, 75, 150, 28)])
UNIFORM = [(12, 40, 60), (30, 60, 28), (220, 175, 120), (238, 240, 248)]


def ground(shares=(6, 1, 1), seed=0):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(3, (64, 64), p=np.divide(shares, sum(shares)))
    return GROUND[kinds] + rng.normal(0, 4, (64, 64, 4))


def model_of(image, bands=RGB, heights=()):
    pixels = image.reshape(-1, image.shape[-1])
    channels = standardised([*bands, *heights], [BandStatistics.of(p) for p in pixels.T], pixels)
    return ModelMetadata(
        model="none",
        dataset_bands=bands,
        bands=channels[: len(bands)],
        heights=channels[len(bands) :],
        table=ClassTable.from_names(["a", "b"]),
        tile=64,
        stride=1,
    )


def stop(model, image):
    """Return the message of the stop, or an empty one."""
    found = array_remarks(model, ArrayPixels(image), image.dtype == np.uint8)
    return "".join(own.message for own in found if own.level == "stop")


def town(seed, side):
    own = generate_town(seed, (side, side))
    return np.dstack([*own.image, own.ndsm])


COLOUR, SCENE = model_of(ground()[..., :3]), ground((4, 2, 1), seed=1)


@pytest.fixture(scope="module")
def with_height():
    return model_of(town(0, 384), ["nir", "red", "green"], ["ndsm"])


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (SCENE[..., [3, 0, 1]], "its green as red, its blue as green"),
        (SCENE[..., [2, 1, 0]], "its blue as red, its red as blue"),
        (SCENE[..., [1, 0, 2]], "its green as red, its red as green"),
        (SCENE[..., :3] / 1000, "other units"),
        (SCENE[..., :3] * 4, "other units"),
        (SCENE[..., :3] * [1, 1, 0], "blue ranges from 0 to 0"),
    ],
)
def test_other_bands_and_units_are_stopped(image, cause):
    assert cause in stop(COLOUR, image)


def test_a_fourth_band_is_held_to_its_place_and_unit():
    model = model_of(ground(), [*RGB, "nir"])
    assert not stop(model, SCENE)
    assert "another order" in stop(model, SCENE[..., [3, 0, 1, 2]])
    assert stop(model, SCENE / [1, 1, 1, 1000]).startswith("nir ranges")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.tuples(st.integers(1, 9), st.integers(0, 9), st.integers(0, 9)),
    st.floats(0.2, 1.2),
    st.floats(0, 0.7),
    st.tuples(*[st.floats(0.85, 1.15)] * 3),
)
def test_any_mix_of_known_ground_passes_in_any_light(shares, light, haze, cast):
    seen = (ground(shares, seed=2)[..., :3] * (1 - haze) + 200 * haze) * light * cast
    assert not stop(COLOUR, seen.clip(0, 255).astype("uint8"))


@pytest.mark.parametrize("unit", [1, 40, 1 / 255])
@pytest.mark.parametrize("colour", UNIFORM)
def test_water_forest_desert_and_snow_pass(colour, unit):
    tile = np.random.default_rng(0).normal(colour, 3, (64, 64, 3))
    assert not stop(model_of(ground()[..., :3] * unit), tile * unit)


@pytest.mark.parametrize(("learnt", "other"), [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)])
def test_temperatures_in_another_unit_are_stopped(learnt, other):
    celsius = ground()[..., :1] / 6 + 10
    units = [lambda t: t, lambda t: t + 273.15, lambda t: 100 * t + 27315]
    model = model_of(units[learnt](celsius), ["lwir"])
    assert not stop(model, units[learnt](celsius + 8))
    assert "other units" in stop(model, units[other](celsius))


@pytest.mark.parametrize(
    ("gain", "offset", "cause"),
    [
        (1, 286, "may be a DSM"),
        (1, 12, "may be a DSM"),
        (1 / 0.3048, 0, "not be in metres"),
        (100, 0, "not be in metres"),
        (0, 0, "may be empty"),
    ],
)
def test_other_heights_are_stopped(gain, offset, cause, with_height):
    image = town(7, 192)
    assert not stop(with_height, image)
    assert cause in stop(with_height, image * [1, 1, 1, gain] + [0, 0, 0, offset])


@pytest.mark.parametrize(("colour", "metres"), [((15, 20, 45), 0), ((170, 40, 60), 20)])
def test_flat_water_and_a_closed_canopy_pass(colour, metres, with_height):
    tile = np.random.default_rng(0).normal((*colour, metres), (3, 3, 3, metres / 10), (64, 64, 4))
    assert not stop(with_height, tile)


def older(change, model=COLOUR):
    data = json.loads(model.model_dump_json())
    for band in data["bands"]:
        del band["sample"]
        band |= change(band)
    return parse_metadata(json.dumps(data), "model")


def test_a_model_without_a_sample_still_knows_its_units():
    model = older(lambda band: {})
    assert not stop(model, SCENE[..., :3]) and "other units" in stop(model, SCENE[..., :3] / 255)


@pytest.mark.parametrize("level", [60, 190])
def test_a_model_that_does_not_clip_stops_when_a_constant_band_moves(level):
    june = np.dstack([ground()[..., :3], np.random.default_rng(1).normal(110, 1, (64, 64))])
    model = older(lambda band: {"clipped": False}, model_of(june, [*RGB, "aerosol"]))
    assert not stop(model, june)
    assert stop(model, june + np.array([0, 0, 0, level - 110])).startswith("aerosol ranges")


def test_a_range_that_was_only_guessed_stops_nothing():
    model = older(lambda band: {"mean": 0.0, "std": 1.0, "low": -4.0, "high": 4.0})
    assert not stop(model, SCENE[..., :3]) and "high" not in model.model_dump()["bands"][0]


@pytest.mark.parametrize("command", ["predict", "distil"])
def test_a_trained_model_stops_before_anything_is_written(command, run, tmp_path):
    image = write_in_town(tmp_path / "a.tif", generate_town(7, (192, 192)).image[::-1])
    with pytest.raises(InputError, match=r"a\.tif: .*its green as nir.*\[other-values\]"):
        getattr(rsseg_tf, command)(run, image, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_array_is_stopped_unless_that_is_silenced(run):
    image = town(7, 64)[..., :3] / 1000
    with pytest.raises(InputError, match=r"the array: .*other units"):
        rsseg_tf.predict(run, image)
    assert rsseg_tf.predict(run, image, silence=["other-values"]).shape == (64, 64)


@pytest.mark.slow
def test_no_real_scene_is_stopped_by_a_model_of_another(real_data):
    found = list(measure(rsseg_tf.load_dataset(real_data / "dubai/dataset.yaml"), ["val"], 6))
    assert max(score for is_wrong, *_, score in found if not is_wrong) < 1
    assert min(score for _, kind, _, score in found if kind == "4 more bits") > 1
