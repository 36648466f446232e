"""Photographs whose EXIF tag tells viewers to turn them. GDAL, and so this package, does not."""

import warnings
from dataclasses import dataclass

import numpy as np
from PIL import Image

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.remote.remote_file import InputPath

_TAG = 0x0112
# From stored to displayed: whether to transpose, then reverse the rows, then the columns.
_STEPS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


@dataclass(frozen=True)
class ExifOrientation:
    """How an image of the stored `shape` is displayed."""

    code: int
    shape: tuple[int, int]

    @property
    def displayed(self) -> tuple[int, int]:
        return self.shape[::-1] if _STEPS[self.code][0] else self.shape

    def box(self, stored: Box) -> Box:
        """Return where a box of the stored image is displayed."""
        transpose, rows, columns = _STEPS[self.code]
        top, left, bottom, right = stored
        if transpose:
            top, left, bottom, right = left, top, right, bottom
        height, width = self.displayed
        top, bottom = (height - bottom, height - top) if rows else (top, bottom)
        left, right = (width - right, width - left) if columns else (left, right)
        return Box(top, left, bottom, right)

    def undo(self, displayed: np.ndarray) -> np.ndarray:
        transpose, rows, columns = _STEPS[self.code]
        values = displayed[:: -1 if rows else 1, :: -1 if columns else 1]
        return np.ascontiguousarray(values.T if transpose else values)

    def stored_points(self, xy: np.ndarray) -> np.ndarray:
        """Return (N, 2) columns and rows of the displayed image as those of the stored one."""
        transpose, rows, columns = _STEPS[self.code]
        far = np.array(self.displayed[::-1], float)
        xy = np.where((columns, rows), np.minimum(far - xy, np.nextafter(far, 0)), xy)
        return xy[:, ::-1] if transpose else xy


def exif_orientation(path: InputPath, shape: tuple[int, int]) -> ExifOrientation | None:
    """Return how viewers turn the image in `path`, if they do."""
    if path.suffix.lower() not in (".jpg", ".jpeg", ".png", ".webp", ".tif", ".tiff"):
        return None
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            # Pillow would decode a whole PNG to look for a tag behind its pixels.
            absent = image.format == "PNG" and "exif" not in image.info
            code = None if absent else image.getexif().get(_TAG)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None  # a raster that no photo viewer opens
    return ExifOrientation(code, shape) if code in _STEPS else None
