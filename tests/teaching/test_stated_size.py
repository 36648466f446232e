import numpy as np
import pyogrio
import shapely

from rsseg_tf import evaluate, teach, vectorize
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.vector.writing.layer_file import write_layer
from tests.support import write
from tests.teaching.conftest import NAMES, SPOTS, land, picture


def test_a_stated_pixel_size_reaches_polygons_and_check_points(tmp_path):
    truth, samples = land(), tmp_path / "samples.gpkg"
    image = write(tmp_path / "image.tif", picture(truth), place={})
    names = np.array([NAMES[truth[row, column]] for column, row in SPOTS], object)
    points = shapely.points(np.add(SPOTS, 0.5))
    write_layer(samples, Grid(*truth.shape), points, {"class": names}, "")
    made = teach(image, samples, tmp_path / "run", pretrained=None, pixel_size=10) / "map.tif"
    areas = pyogrio.raw.read(vectorize(made, tmp_path / "out.gpkg"), layer=0)[3][2]
    assert areas.sum() == 3_600_000
    scores = evaluate(samples, made, silence=["biased-points"])
    assert sum(scores["estimate"]["mapped_m2"].values()) == 3_600_000
