"""The map of a view, or its doubt, as a picture to lay over the image."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from PIL import Image
from rasterio.features import geometry_mask
from rasterio.transform import from_bounds

from rsseg_tf.raster.class_colours import Rgb, to_rgb
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.teaching.features.windows import Place
from rsseg_tf.teaching.preview import Preview

SIDE, MOST_VALUES = 1600, 24_000_000  # of a picture, and of all its classes' probabilities
UNSURE, SHADES = (255, 0, 255), 16


class Overlay(NamedTuple):
    png: bytes
    bounds: list[float]  # top, left, bottom and right, in the image's own pixels


def _png(indices: np.ndarray, colours: Sequence[Rgb], opacities: Sequence[int]) -> bytes:
    picture = Image.fromarray(indices)
    picture.putpalette(bytes(np.ravel(colours).tolist()).ljust(3 * 256, b"\0"))
    clear = bytes(opacities).ljust(256, b"\0")
    picture.save(sink := io.BytesIO(), "PNG", compress_level=1, transparency=clear)
    return sink.getvalue()


def _classes_png(labels: np.ndarray, table: ClassTable, colours: Mapping[str, str]) -> bytes:
    pairs = zip(table.names, table.palette, strict=True)
    shown = [to_rgb(colours[name]) if name in colours else own for name, own in pairs]
    return _png(labels, shown, [255] * len(shown))


def of_preview(
    preview: Preview, view: Box, places: Sequence[Place], colours: Mapping[str, str], doubt: bool
) -> Overlay:
    windows, side = (
        preview.features.windows,
        min(SIDE, int((MOST_VALUES / len(preview.table)) ** 0.5)),
    )
    tile = preview.of(windows.reader.resampler.covering(view), places, side)
    bounds = np.divide(tile.box, np.tile(windows.zoom[::-1], 2)).tolist()
    inside = _inside(windows.outline, tile.box, tile.planes.shape[1:])
    if doubt:
        steps = (tile.doubt * inside * (SHADES - 0.5)).astype(np.uint8)
        opacities = [round(255 * (step / (SHADES - 1)) ** 3) for step in range(SHADES)]
        return Overlay(_png(steps, [UNSURE] * SHADES, opacities), bounds)
    labels = np.where(inside, tile.labels, np.uint8(IGNORE))
    return Overlay(_classes_png(labels, preview.table, colours), bounds)


def _inside(outline: shapely.Geometry, box: Box, shape: tuple[int, ...]) -> np.ndarray:
    place = from_bounds(box.left, box.bottom, box.right, box.top, shape[1], shape[0])
    return np.asarray(geometry_mask([outline], shape, place, invert=True))


def of_file(path: Path, table: ClassTable, view: Box, colours: Mapping[str, str]) -> Overlay:
    """A finished map has overviews, so it serves a view of any size."""
    step = -(-max(view.shape) // SIDE)
    with open_raster(path) as raster, reading(path):
        shape = tuple(-(-length // step) for length in view.shape)
        labels = raster.read(1, window=view.window, out_shape=shape)
    return Overlay(_classes_png(labels, table, colours), list(view))
