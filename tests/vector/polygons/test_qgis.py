"""What the real QGIS makes of our files."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.control import GroundControlPoint

from rsseg_tf import check_points, evaluate, teach, vectorize
from rsseg_tf.raster.class_colours import to_hex
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import Grid
from tests.inference.test_vectorize import write_map, write_on_grid
from tests.qgis_python import in_qgis
from tests.raster.maps.test_legends import ODD_NAMES
from tests.support import PLACE, write
from tests.teaching.conftest import NAMES, land, mark, picture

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
    table = ClassTable.from_names(["field", "=<池&>"])
    legend = [[n, to_hex(rgb).lower()] for n, rgb in zip(table.names, table.palette, strict=True)]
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


ALONE = """
from osgeo import gdal
from qgis.core import QgsRasterLayer
layer = QgsRasterLayer(sys.argv[1])
say([int(gdal.VersionInfo()), [own.label for own in layer.renderer().classes()]])
"""


@pytest.mark.slow
def test_a_map_without_its_aux_xml_keeps_its_class_names(tmp_path):
    source = write_map(tmp_path / "map.tif", np.eye(4, dtype="uint8"), **PLACE, names=ODD_NAMES)
    (tmp_path / "map.tif.aux.xml").unlink()
    version, labels = in_qgis(ALONE, source)
    if version < 3_12_00_00:
        pytest.skip("needs a QGIS with GDAL 3.12")
    assert labels == ODD_NAMES


FILL_IN = """
from qgis.core import QgsVectorLayer, edit
points = QgsVectorLayer(sys.argv[1])
choices = [value for own in points.editorWidgetSetup(2).config()["map"] for value in own.values()]
with edit(points):
    for point in points.getFeatures():
        points.changeAttributeValue(point.id(), 2, choices[int(point.geometry().asPoint().x())])
say(choices)
"""


@pytest.mark.slow
def test_names_with_invisible_characters_survive_the_list_of_classes(tmp_path):
    labels = np.tile(np.arange(len(ODD_NAMES), dtype="uint8"), (2, 1))
    source = write_on_grid(tmp_path / "map.tif", labels, Grid(*labels.shape), ODD_NAMES)
    points = check_points(source, tmp_path / "points.gpkg", count=labels.size)
    assert in_qgis(FILL_IN, points) == ODD_NAMES
    assert evaluate(points, source)["full"]["overall_accuracy"] == 1


UNDERNEATH = """
from qgis.core import QgsRasterLayer, QgsVectorLayer
rasters, said = [QgsRasterLayer(path) for path in sys.argv[1:3]], []
for layer in map(QgsVectorLayer, sys.argv[3:]):
    places = [own.geometry().pointOnSurface().asPoint() for own in layer.getFeatures()]
    for raster in rasters:
        said.append(sorted(str(raster.dataProvider().sample(own, 1)[0]) for own in places))
say(said)
"""
CONTROL = [
    GroundControlPoint(row, column, 500_000 + 2 * column, 5_800_000 - 2 * row)
    for row in (0, 30)
    for column in (0, 40)
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    [
        {},
        {"transform": Affine.identity()},
        {"transform": Affine(2, 0, 100, 0, -2, 900)},
        {"crs": "EPSG:32633"},
        {"gcps": CONTROL, "crs": "EPSG:32633"},
        {"gcps": CONTROL, "crs": rasterio.CRS()},
    ],
    ids=["plain", "identity", "no CRS", "only a CRS", "control points", "those without a CRS"],
)
def test_polygons_and_points_lie_on_their_picture_and_its_map(tmp_path, place):
    labels = np.zeros((30, 40), "uint8")
    labels[2:10, 4:16] = 1
    with rasterio.open(image := write(tmp_path / "image.tif", labels, place=place)) as raster:
        source = write_on_grid(tmp_path / "map.tif", labels, Grid.of(raster), "ab")
    endings = ("gpkg", "geojson")
    layers = [vectorize(source, tmp_path / f"b.{ending}", only="b") for ending in endings]
    layers += [check_points(source, tmp_path / f"points.{ending}", count=4) for ending in endings]
    said = in_qgis(UNDERNEATH, image, source, *layers)
    assert said == [["1.0"]] * 4 + [["0.0", "0.0", "1.0", "1.0"]] * 4
