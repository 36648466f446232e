"""A band that is nearly constant in training cannot wreck a map."""

import numpy as np
import pytest

import rsseg_tf
from rsseg_tf.datasets.statistics import BandStatistics
from rsseg_tf.saved.metadata import standardised
from tests.support import read, write
from tests.teaching.conftest import land, mark, picture

NAMES = ["red", "green", "blue", "angle"]
COLOURS = picture(land())
GRAIN = np.random.default_rng(0).normal(size=land().shape)


def channels_with(band, name="angle"):
    planes = np.array([*COLOURS, band], float).reshape(4, -1)
    return standardised([*NAMES[:3], name], [BandStatistics.of(p) for p in planes], planes.T)


@pytest.mark.parametrize(
    ("band", "name", "clipped"),
    [
        (0 * GRAIN, "cloud", True),
        (1024 * (GRAIN > 3), "quality", True),
        (110 + GRAIN, "aerosol", True),
        (285 + COLOURS[0] / 10, "kelvin", False),  # it follows the ground
        (286 + GRAIN, "dsm", False),
        (100 + 30 * GRAIN, "nir", False),
    ],
)
def test_only_a_nearly_constant_band_is_clipped(band, name, clipped):
    *colours, own = channels_with(band, name)
    assert own.clipped == clipped
    assert all((c.clipped, c.offset, c.scale) == (False, c.mean, c.std) for c in colours)
    if clipped:
        assert np.abs(np.subtract(own.bounds, own.offset) / own.scale).max() <= 1 + 1e-9


@pytest.mark.parametrize("spread", [0, 0.05])
def test_a_taught_model_maps_a_day_with_another_angle(spread, tmp_path, capsys):
    june, july = (
        write(
            tmp_path / f"{angle}.tif",
            np.array([*COLOURS, angle + spread * GRAIN], "float32"),
            says={"descriptions": NAMES},
        )
        for angle in (8, 25)
    )
    rsseg_tf.teach(june, mark(tmp_path / "samples.gpkg"), tmp_path / "run", pretrained="none")
    for engine in ("onnx", "tensorflow"):
        out = rsseg_tf.predict(tmp_path / "run", july, tmp_path / f"{engine}.tif", engine=engine)
        assert np.mean(read(out) == land()) > 0.97
    assert "angle hardly varied in training" in capsys.readouterr().err
