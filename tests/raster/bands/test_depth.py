"""Values are converted only by what a file states, or what is exactly so."""

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.datasets.reader import dataset_view
from rsseg_tf.datasets.view import View, real_units
from rsseg_tf.raster.scene import Scene
from tests.audit.plots import picture
from tests.audit.test_inferred_nodata import opened
from tests.support import write

EIGHT_BITS = View(units=real_units(["band1", "band2", "band3"]), white=255)
FINE = picture() + np.random.default_rng(0).uniform(0, 0.4, picture().shape)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (picture() * np.uint16(257), {}),
        (picture() * np.uint16(256), {}),
        (picture() / np.float32(255), {}),
        ((FINE * 4095 / 255).astype("uint16"), {"nbits": 12}),
        ((FINE * 257).astype("uint16"), {"says": {"scales": [0.00389105] * 3}}),
    ],
)
def test_a_stated_depth_or_scale_and_an_exact_copy_give_8_bits(values, options, tmp_path):
    data, _, _ = opened(Scene("", (write(tmp_path / "i.tif", values, **options),)), EIGHT_BITS)
    np.testing.assert_allclose(data, picture(), atol=0.5)


@pytest.mark.parametrize(
    "values",
    [
        (FINE / 1100).astype("float32"),
        (FINE * 10 + 28000).astype("uint16"),
        (FINE * 257).astype("uint16"),
        (picture() > 100).astype("float32"),
    ],
    ids=["reflectance", "centikelvin", "16 bits", "two shades"],
)
def test_a_range_or_a_type_converts_nothing(values, tmp_path):
    data, _, told = opened(Scene("", (write(tmp_path / "i.tif", values),)), EIGHT_BITS)
    assert np.array_equal(data, values) and "value-scale" not in told


@pytest.mark.parametrize(("second", "factor"), [(np.uint8(1), 1), (np.uint16(257), 257)])
def test_a_dataset_is_read_in_8_bits_if_it_has_such_a_scene(second, factor, tmp_path):
    write(tmp_path / "a.tif", picture() * np.uint16(257))
    write(tmp_path / "b.tif", picture() * second)
    (tmp_path / "d.yaml").write_text(
        "bands: [red, green, blue]\nclasses: [{name: a, value: 0}, {name: b, value: 1}]\n"
        "scenes: [{id: a, image: a.tif}, {id: b, image: b.tif}]\nsplits: {train: [a, b]}"
    )
    dataset = rsseg_tf.load_dataset(tmp_path / "d.yaml")
    for scene in dataset.scenes.values():
        data, _, _ = opened(scene, dataset_view(dataset))
        np.testing.assert_allclose(data, picture() * float(factor), atol=1e-3)
