"""Scenes of one dataset are in one unit, and heights are what they claim to be."""

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.audit.checks import audit_scenes
from tests.support import write, write_dataset
from tests.teaching.conftest import land, picture

TOWN = picture(land((64, 128)))
GRAIN = np.random.default_rng(0).normal(size=TOWN.shape)
REFLECTANCE = TOWN.astype("uint16") * 20


def findings(folder, *images, ndsm=None):
    scenes = [{"image": write(folder / f"s{n}.tif", own).name} for n, own in enumerate(images)]
    if ndsm is not None:
        scenes[0]["ndsm"] = write(folder / "h.tif", ndsm.astype("float32")).name
    file = write_dataset(folder, bands=["red", "green", "blue"], classes=["a", "b"], scenes=scenes)
    dataset = rsseg_tf.load_dataset(file)
    return audit_scenes(dataset, list(dataset.scenes.values()))


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (TOWN, REFLECTANCE),
        (REFLECTANCE, TOWN),
        (REFLECTANCE, REFLECTANCE / np.float32(10_000)),
        (TOWN, TOWN * np.uint8([1, 1, 0])[:, None, None]),
    ],
)
def test_a_scene_in_other_units_is_a_stop(usual, odd, tmp_path):
    (stop,) = (own for own in findings(tmp_path, usual, usual, odd) if own.level == "stop")
    assert stop.code == "other-values" and "s2" in stop.scenes


def test_water_and_snow_are_in_no_other_unit(tmp_path):
    water, snow = ((level + 25 * GRAIN).astype("uint16") for level in (150, 9000))
    assert not findings(tmp_path, water, REFLECTANCE, snow)


@pytest.mark.parametrize(("lowest", "codes"), [(0, []), (18, []), (40, ["odd-height"])])
def test_a_canopy_is_no_surface_model(lowest, codes, tmp_path):
    found = findings(tmp_path, TOWN, ndsm=lowest + 3 * np.abs(GRAIN[0]))
    assert [own.code for own in found] == codes
