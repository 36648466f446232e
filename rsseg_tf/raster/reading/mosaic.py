"""Adjoining tiles, read as one image."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.raster.bands.choice import BandNaming
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.support import limits
from rsseg_tf.support.console import add_finding
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

# Pixels by which a tile's corner may miss the common grid: as world files round, and at the most.
ROUNDING, SLACK = 0.25, 0.75
Layouts = Sequence[Sequence[str]]
_WARP = "bring the tiles onto one grid with gdalwarp -tap, or map them without --mosaic"


@dataclass(frozen=True)
class MosaicTile:
    paths: tuple[InputPath, ...]
    bands: tuple[str, ...] | None
    box: Box
    is_moved: bool = False  # by a fraction of a pixel, onto the common grid

    def open(
        self, stack: ExitStack, layouts: Layouts, naming: BandNaming, keep_border: bool = True
    ) -> ImageReader:
        naming = replace(naming, stated=self.bands)
        return ImageReader(stack, self.paths, layouts, naming, keep_border)


@dataclass(frozen=True)
class Mosaic:
    grid: Grid
    tiles: tuple[MosaicTile, ...]


def build_mosaic(
    images: Sequence[tuple[tuple[InputPath, ...], tuple[str, ...] | None]],
    layouts: Layouts,
    naming: BandNaming,
) -> Mosaic:
    """Find where each image, given as its files and any stated bands, lies among the others."""
    tiles, first = [], None
    for paths, bands in images:
        with ExitStack() as stack:
            tile = MosaicTile(paths, bands, Box(0, 0, 0, 0))
            own = tile.open(stack, layouts, naming)
            if not own.grid.placed:
                raise InputError(
                    f"{paths[0]}: has no georeferencing, so it has no place in a mosaic"
                )
            first = first or own
            tiles.append(MosaicTile(paths, bands, *_place(own, first)))
    assert first is not None
    if len(first.offered) == 1 and len(tiles) > 1 and len({tile.box for tile in tiles}) == 1:
        raise InputError(
            f"{tiles[1].paths[0]}: covers the same ground as {first.paths[0]}, which would hide "
            "it; if they are the bands of one image, stack them with gdalbuildvrt -separate"
        )
    whole = Box.around(tile.box for tile in tiles)
    if max(whole.shape) > limits.SIDE or whole.area > limits.PIXELS:
        raise InputError(
            f"{first.paths[0]}: with the other tiles it spans {whole.shape[1]:,} x "
            f"{whole.shape[0]:,} px, beyond the limit for a raster; do they really adjoin?"
        )
    corner = (whole.top, whole.left) * 2
    moved = (
        replace(t, box=Box(*(a - b for a, b in zip(t.box, corner, strict=True)))) for t in tiles
    )
    return Mosaic(Grid(*whole.shape, first.grid.transform_of(whole), first.grid.crs), tuple(moved))


def _place(own: ImageReader, first: ImageReader) -> tuple[Box, bool]:
    grid, file, other = own.grid, own.paths[0], first.paths[0]
    if grid.crs != first.grid.crs:
        raise InputError(f"{file}: is in {grid.crs}, but {other} in {first.grid.crs}; {_WARP}")
    if own.storage != first.storage or list(own.bands) != list(first.bands):
        raise InputError(f"{file}: has other bands than {other}, or another scale or offset")
    if (own.is_8_bit, own.stated_bits) != (first.is_8_bit, first.stated_bits):
        raise InputError(f"{file}: has another bit depth than {other}; map them without --mosaic")
    corners = np.array([(0, 0), (grid.width, 0), (0, grid.height), (grid.width, grid.height)])
    found = first.grid.to_pixels(grid.to_ground(corners))
    left, top = map(round, found[0])
    if (miss := np.abs(found - corners - (left, top)).max()) > SLACK:
        raise InputError(f"{file}: its pixels do not line up with those of {other}; {_WARP}")
    return Box(top, left, top + grid.height, left + grid.width), bool(miss > ROUNDING)


class MosaicReader:
    """Where tiles overlap, the first that has data counts. Between tiles there is nodata.

    A tile is open only while it is read, as there may be thousands.
    """

    may_have_gaps = True

    def __init__(
        self,
        stack: ExitStack,
        mosaic: Mosaic,
        layouts: Layouts,
        naming: BandNaming,
        keep_border: bool,
    ) -> None:
        first = mosaic.tiles[0].open(stack, layouts, naming)
        self.is_8_bit, self._moved = first.is_8_bit, [t for t in mosaic.tiles if t.is_moved]
        remark = "lies a fraction of a pixel off the other tiles, and is moved onto their grid"
        first.notes += [Finding("resampled", remark, file=tile.paths[0]) for tile in self._moved]
        self.bands, self.storage, self.offered = first.bands, first.storage, first.offered
        self.notes, self.pixel_bytes = first.notes, first.pixel_bytes
        self.stated_bits = first.stated_bits
        self.grid, self._tiles = mosaic.grid, mosaic.tiles
        self._choice = (layouts, naming, keep_border)
        self._boxes = np.array([tile.box for tile in mosaic.tiles])

    def reduced(self, stack: ExitStack, shape: tuple[int, int]) -> "MosaicReader":
        return self  # each tile's overviews have a grid of their own, which would show as seams

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        if not self._moved:
            return self._read(box)
        # Two tiles that were moved apart leave a gap of one pixel.
        data, known = self._read(outer := box.grown(1))
        for planes, has in ((data, known), (data.swapaxes(1, 2), known.T)):
            gap = ~has[1:-1] & has[:-2] & has[2:]
            planes[:, 1:-1][:, gap], has[1:-1][gap] = planes[:, :-2][:, gap], True
        return data[:, *box.within(outer)], known[box.within(outer)]

    def _read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        result = np.zeros((len(self.bands), *box.shape), np.uint8)
        known = np.zeros(box.shape, bool)
        meets = (self._boxes[:, :2] < box[2:]).all(1) & (self._boxes[:, 2:] > box[:2]).all(1)
        for tile in (self._tiles[index] for index in np.flatnonzero(meets)):
            part = box.clipped(tile.box)
            rows, columns = part.within(tile.box)
            with ExitStack() as stack:
                reader = tile.open(stack, *self._choice)
                data, valid = reader.read(Box(rows.start, columns.start, rows.stop, columns.stop))
            for line in reader.notes:
                if line.code in ("border", "fill-value"):
                    add_finding(self.notes, line)
            result = result.astype(np.result_type(result, data), copy=False)
            np.copyto(result[:, *part.within(box)], data, where=valid & ~known[part.within(box)])
            known[part.within(box)] |= valid
        return result, known
