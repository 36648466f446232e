"""Two patches of imagery in a frame of 100,000 px a side, stored in three ways."""

import numpy as np
import pytest
import rasterio

from tests.app.serving import Server
from tests.support import PLACE, moved, write
from tests.teaching.conftest import land, picture

SIDE, CORNERS = 100_000, ((0, 0), (99_700, 99_880))
SOURCE = """<SimpleSource><SourceFilename>{}</SourceFilename><SourceBand>{}</SourceBand>
<SrcRect xOff="0" yOff="0" xSize="300" ySize="120"/>
<DstRect xOff="{}" yOff="{}" xSize="300" ySize="120"/></SimpleSource>"""


def as_tiles(folder):
    for number, corner in enumerate(CORNERS):
        write(folder / f"tiles/{number}.tif", picture(land()), place=moved(*corner))
    return folder / "tiles"


def as_vrt(folder):
    tiles = list(zip(sorted(as_tiles(folder).iterdir()), CORNERS, strict=True))
    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{band}"><NoDataValue>0</NoDataValue>'
        + "".join(SOURCE.format(file, band, *corner) for file, corner in tiles)
        + "</VRTRasterBand>"
        for band in (1, 2, 3)
    )
    place = ",".join(map(str, PLACE["transform"].to_gdal()))
    (file := folder / "mosaic.vrt").write_text(
        f'<VRTDataset rasterXSize="{SIDE}" rasterYSize="{SIDE}"><SRS>{PLACE["crs"]}</SRS>'
        f"<GeoTransform>{place}</GeoTransform>{bands}</VRTDataset>"
    )
    return file


def as_sparse_geotiff(folder, nodata=0):
    layout = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True}
    size = {"width": SIDE, "height": SIDE, "count": 3, "dtype": "uint8", "nodata": nodata}
    with rasterio.open(file := folder / "sparse.tif", "w", **size, **layout, **PLACE) as raster:
        for left, top in CORNERS:
            raster.write(picture(land()), window=((top, top + 120), (left, left + 300)))
    return file


@pytest.mark.parametrize("stored", [as_tiles, as_vrt, as_sparse_geotiff])
def test_the_page_opens_on_data_and_maps_it(stored, tmp_path):
    with Server(stored(tmp_path), tmp_path / "run") as server:
        server.paint_spots()
        top, left, bottom, right = server.until() and server.get("about").json()["start"]
        assert any(left <= x + 150 < right and top <= y + 60 < bottom for x, y in CORNERS)
        shown, _ = server.view(99_880, 99_700, SIDE, SIDE)
        assert np.mean(shown == land()) > 0.95
        assert server.get("tile", red=0, green=1, blue=2, level=7, row=1, column=1).ok


def test_the_search_for_data_shows_its_progress_and_ends_on_ctrl_c(tmp_path):
    """Each block of this file is written, so only reading tells that it is empty."""
    empty = write(tmp_path / "empty.tif", np.zeros((3, 8, 8), "uint8"), nodata=0)
    text = as_vrt(tmp_path).read_text()
    whole = SOURCE.format(empty, 1, 0, 0).replace('"300" ySize="120"/></', '"1e5" ySize="1e5"/></')
    (file := tmp_path / "dense.vrt").write_text(text.replace("<SimpleS", f"{whole}<SimpleS", 1))
    with Server(file, tmp_path / "run") as server:
        while (server.get("state").json()["doing"] or {}).get("label") != "looking for data":
            pass
        assert server.stop()[0] == 0
