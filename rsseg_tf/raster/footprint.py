"""Where a sparse mosaic has any pixels, as its layout tells without reading them."""

from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.io import DatasetReader

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.files import RASTER_SUFFIXES, open_raster
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile

CELL = 256  # pixels, to which the footprint is rounded outwards
FROM_PIXELS = 100_000_000  # a smaller image is soon read whole
SPARSE = 0.5  # the largest share of an image that its footprint may have


def footprint(scene: Scene, grid: Grid) -> shapely.Geometry | None:
    """Return an outline around all data, in columns and rows; None unless the image is sparse."""
    if grid.box.area < FROM_PIXELS:
        return None
    boxes = [tile.box for tile in scene.mosaic.tiles] if scene.mosaic else _stored(scene, grid)
    filled = np.zeros([-(-side // CELL) for side in grid.box.shape], np.uint8)
    for top, left, bottom, right in (box.clipped(grid.box) for box in boxes):
        filled[top // CELL : -(-bottom // CELL), left // CELL : -(-right // CELL)] = 1
    if not 0 < filled.mean() <= SPARSE:
        return None
    parts = features.shapes(filled, filled > 0, transform=Affine.scale(CELL))
    return shapely.union_all([shapely.geometry.shape(part) for part, _ in parts])


def _stored(scene: Scene, grid: Grid) -> Iterator[Box]:
    for path in scene.image:
        yield from _parts(path, grid) or [grid.box]


def _parts(path: InputPath, grid: Grid) -> list[Box]:
    """Return nothing for a file that does not say."""
    if isinstance(path, RemoteFile) or path.suffix.lower() not in RASTER_SUFFIXES:
        return []
    with open_raster(path) as raster:
        read = {"GTiff": _written_blocks, "VRT": _source_windows}.get(raster.driver)
        return read(raster) if read and raster.shape == grid.box.shape else []


def _written_blocks(raster: DatasetReader) -> list[Box]:
    height, width = raster.block_shapes[0]
    bands = raster.indexes if raster.profile.get("interleave") == "band" else [1]
    return [
        box
        for band in bands
        for box in Grid.of(raster).box.blocks(height, width)
        if raster.get_tag_item(
            f"BLOCK_OFFSET_{box.left // width}_{box.top // height}", "TIFF", band
        )
    ]


def _source_windows(raster: DatasetReader) -> list[Box]:
    bands = ElementTree.fromstring(raster.tags(ns="xml:VRT")["xml:VRT"]).iter("VRTRasterBand")
    sources = [own for band in bands for own in band if own.tag.endswith("Source")]
    boxes = []
    for source in sources:
        if (window := source.find("DstRect")) is None:
            return []
        left, top, width, height = (
            float(window.attrib[key]) for key in ("xOff", "yOff", "xSize", "ySize")
        )
        boxes.append(Box(int(top), int(left), int(top + height) + 1, int(left + width) + 1))
    return boxes
