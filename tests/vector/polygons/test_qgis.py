"""What the real QGIS makes of our files."""

import numpy as np
import pytest

from rsseg_tf import check_points, teach, vectorize
from tests.qgis_python import in_qgis
from tests.support import PLACE, write
from tests.teaching.conftest import NAMES, land, mark, picture
from tests.vector.test_vectorize import write_map

LEGENDS = """
from qgis.core import QgsRasterLayer, QgsVectorLayer
raster, polygons = QgsRasterLayer(sys.argv[1]), QgsVectorLayer(sys.argv[2])
first = [[own.label, own.color.name()] for own in raster.renderer().classes()[:2]]
second = [[own.label(), own.symbol().color().name()] for own in polygons.renderer().categories()]
say([first, second, raster.crs().authid(), polygons.crs().authid()])
"""


@pytest.mark.slow
def test_a_map_and_its_polygons_open_with_their_names_and_colours(tmp_path):
    source = write_map(tmp_path / "map.tif", np.eye(4, dtype="uint8"), **PLACE)
    said = in_qgis(LEGENDS, source, vectorize(source, tmp_path / "my polygons.gpkg"))
    legend = [["field", "#c8c8c8"], ["=<池&>", "#cc3333"]]
    assert said == [legend, legend, "EPSG:32633", "EPSG:32633"]


PLACES = """
from qgis.core import QgsVectorLayer
places, points, taught = map(QgsVectorLayer, sys.argv[1:])
ring, choices = places.renderer().symbol().symbolLayer(0), points.editorWidgetSetup(2)
said = [ring.strokeColor().name(), ring.color().alpha(), places.labeling().settings().fieldName]
said += [places.labelsEnabled(), choices.type(), choices.config()["map"]]
said += [[own.value() for own in taught.renderer().categories()]]
say(said)
"""


@pytest.mark.slow
def test_places_to_mark_open_as_numbered_rings_and_check_points_offer_the_classes(tmp_path):
    image, samples = write(tmp_path / "i.tif", picture(land())), mark(tmp_path / "s.gpkg")
    run = teach(image, samples, tmp_path / "run", pretrained=None)
    points = check_points(run / "map.tif", tmp_path / "points.gpkg")
    assert in_qgis(PLACES, run / "next.gpkg", points, run / "taught.gpkg") == [
        *("#ff00ff", 0, "rank", True, "ValueMap"),
        [{name: name} for name in NAMES],
        list(NAMES),
    ]
