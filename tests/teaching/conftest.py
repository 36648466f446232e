import numpy as np
import pytest
import shapely

from tests.labelling import polygons
from tests.support import write

NAMES = ("field", "roof", "water")
COLOURS = np.array([(90, 140, 70), (190, 80, 60), (40, 70, 150)])


def picture(truth, seed=0):
    grain = np.random.default_rng(seed).normal(0, 6, (*truth.shape, 3))
    return np.moveaxis(COLOURS[truth] + grain, -1, 0).astype("uint8")


def land(shape=(120, 300)):
    """Synthetic: roofs and ponds whose edges do not follow the patches."""
    rows, columns = np.indices(shape)
    truth = ((rows % 60 > 17) & (rows % 60 < 45) & (columns % 100 > 10) & (columns % 100 < 37)) * 1
    truth[np.hypot(rows % 60 - 30, columns % 100 - 70) < 14] = 2
    return truth.astype("uint8")


SPOTS = [(50, 5), (150, 100), (295, 60), (24, 30), (124, 90), (220, 25), (70, 30), (170, 90)]


def mark(file, spots=SPOTS, names=None, **options):
    """Write points at some columns and rows, by default with their true classes."""
    names = names or [NAMES[land()[row, column]] for column, row in spots]
    file.unlink(missing_ok=True)
    return polygons(file, shapely.points(np.add(spots, 0.5)), names, field="class", **options)


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "image.tif", picture(land()))


@pytest.fixture
def samples(tmp_path):
    return mark(tmp_path / "samples.gpkg")
