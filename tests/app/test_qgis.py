"""QGIS shows the strokes while we write them."""

import json

import pytest
import shapely

from rsseg_tf.app.strokes import Drawing
from tests.app.test_nothing_is_lost import strokes_in
from tests.qgis_python import running_qgis

VIEWER = """
from qgis.core import QgsVectorLayer
layer = QgsVectorLayer(sys.argv[1] + "|layername=strokes", "strokes", "ogr")
for line in sys.stdin:
    layer.reload()
    say([own["class"] for own in layer.getFeatures()])
"""


@pytest.mark.slow
def test_a_layer_that_qgis_only_views_stays_readable_and_follows(tmp_path):
    samples, strokes = strokes_in(tmp_path / "s.gpkg")
    strokes.draw("first", [Drawing(shapely.box(0, 0, 2, 2), "0")], 1)
    with running_qgis(VIEWER, samples.path) as qgis:
        for number in range(1, 12):
            print(file=qgis.stdin, flush=True)
            assert json.loads(qgis.stdout.readline()) == list(map(str, range(number)))
            shape = shapely.box(4 * number, 0, 4 * number + 2, 2)
            strokes.draw(str(number), [Drawing(shape, str(number))], 1)
