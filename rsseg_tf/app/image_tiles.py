"""The image as square pictures at every zoom, in bounded time and memory for each request."""

import io
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import shapely
from PIL import Image

from rsseg_tf.app.requests import Refused
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.raster.reading.pixels import sample_values
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.vector.shapes.regions import Region

SIDE = 256
SECONDS = 1.0  # that one request may work on the pictures below its own
DIRECT = 2  # up to this level, reading all pixels is quick enough
Bands = tuple[int, int, int]


class TileNotReady(Exception):
    """A part of the work is done and kept; ask again."""


class ImageTiles:
    """At `level`, a pixel is 2 ** level of the image's own. Any thread may ask.

    Where the file has no overviews, a picture is made of the four below it, and kept on disk.
    """

    def __init__(self, stack: ExitStack, like: SceneReader) -> None:
        heights = tuple(kind for kind in HEIGHTS if getattr(like.scene, kind))
        self.levels = ((max(like.native.box.shape) - 1) // SIDE).bit_length() + 1

        def opened(level: int, heights: tuple[str, ...]) -> SceneReader:
            view = replace(like.view.unresampled(), bands=None, heights=heights, shrink=2**level)
            return SceneReader(stack, like.scene, view)

        # All now, as rasterio wants a file closed on the thread that opened it.
        self._readers = [opened(level, ()) for level in range(self.levels)]
        self._with_heights = [opened(level, heights) for level in range(DIRECT + 1) if heights]
        self._folder = Path(stack.enter_context(TemporaryDirectory(prefix="rsseg-tf-")))
        own, self._turn = (self._with_heights or self._readers)[0], threading.Lock()
        self.names, self._bands = [*own.bands, *heights], len(own.bands)
        self.usual = colour_channels(own.bands)
        samples = sample_values(own, max(own.require_region(), key=lambda part: part.area))
        ranges = [np.percentile(v, (1, 99.5)) if v.size else (0, 1) for v in samples]
        if own.gives_8_bits:
            ranges[: self._bands] = [(0, 255)] * self._bands
        self._ranges = np.array(ranges, np.float32)
        self._footprint = Region(like.native, (), like.scene.blocks).outline

    def encoded(self, bands: Bands, level: int, row: int, column: int) -> tuple[bytes, str]:
        """Return a file's content and its media type."""
        if level >= self.levels or max(bands) >= len(self.names):
            raise Refused(f"the image has {self.levels} levels and {len(self.names)} bands")
        picture = self._picture(bands, level, row, column, time.monotonic() + SECONDS)
        if picture.getchannel("A").getextrema() == (255, 255):
            picture.convert("RGB").save(sink := io.BytesIO(), "JPEG", quality=92, subsampling=0)
            return sink.getvalue(), "image/jpeg"
        picture.save(sink := io.BytesIO(), "PNG", compress_level=1)
        return sink.getvalue(), "image/png"

    def _picture(self, bands: Bands, level: int, row: int, column: int, end: float) -> Image.Image:
        picture, has_height = Image.new("RGBA", (SIDE, SIDE)), max(bands) >= self._bands
        file = self._folder / f"{'-'.join(map(str, (*bands, level, row, column)))}.png"
        with self._turn:
            reader = (self._with_heights if has_height and level <= DIRECT else self._readers)[
                level
            ]
            box = Box(row * SIDE, column * SIDE, (row + 1) * SIDE, (column + 1) * SIDE)
            ground = shapely.box(*(box[at] << level for at in (1, 0, 3, 2)))
            if not (
                (box := box.clipped(reader.grid.box)).area and self._footprint.intersects(ground)
            ):
                return picture
            if file.exists():
                with Image.open(file) as kept:
                    return kept.convert("RGBA")
            is_direct = level <= DIRECT or (not has_height and reader.pixels_read <= 4**DIRECT)
            if is_direct:
                picture.paste(Image.fromarray(self._colours(*reader.read(box), bands)))
        if is_direct and level < DIRECT:
            return picture
        if not is_direct:
            for down, across in np.ndindex(2, 2):
                part = self._picture(bands, level - 1, 2 * row + down, 2 * column + across, end)
                picture.paste(part.reduce(2), (across * SIDE // 2, down * SIDE // 2))
        with self._turn:
            try:
                picture.save(file, compress_level=1)
            except OSError:  # the disk is full, so this request has to do all of the work
                file.unlink(missing_ok=True)
                return picture
        if time.monotonic() > end:
            raise TileNotReady
        return picture

    def _colours(self, data: np.ndarray, valid: np.ndarray, bands: Bands) -> np.ndarray:
        low, high = self._ranges[list(bands)].T[..., None, None]
        values = np.nan_to_num((data[list(bands)] - low) * (255 / np.maximum(high - low, 1e-12)))
        return np.dstack([*np.clip(values + 0.5, 0, 255), valid * 255]).astype(np.uint8)
