"""Patches that a program has masked with zeros, without a nodata tag, as Earth Engine does.

Water and shadows may be as black, but they fade into it. A mask cuts through bright pixels.
The image is judged in fixed cells, and only where a read meets black, so every window gets the
same answer and no image is scanned for it.
"""

import numpy as np

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.border import SHADES, Read

CELL, HALO = 256, 32
SMALLEST = 25  # pixels of a patch that shows by itself what it is
DARK = 0.15  # of the usual brightness around a patch
DIM = 8  # and any whole value up to this is dark
FEWEST_STEPS = 8  # bright pixels on the rim of the smallest patch, in a corner of the image
FADING = 0.1  # the share of a masked patch's rim that may be dark


def _beside(where: np.ndarray) -> np.ndarray:
    """Return `where`, grown by a pixel to all sides."""
    padded = np.pad(where, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]


def _masked(data: np.ndarray, black: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Return the patches of `black` that the `rest` of the pixels meets in a step."""
    if np.count_nonzero(black) < SMALLEST or not rest.any():
        return np.zeros_like(black)
    brightness = np.fmax.reduce(data if data.dtype.kind == "u" else np.abs(data, dtype="f4"))
    around = brightness[rest]
    usual = np.median(around[:: 1 + len(around) // 1000])
    dark = max(DARK * usual, 0 if data.dtype.kind == "f" else DIM)
    # Most black is water or shadow, which shows without labelling it: only its specks meet light.
    solid = ~_beside(~black)
    steps = _beside(_beside(solid)) & rest & (brightness > dark)
    if np.count_nonzero(steps) < FEWEST_STEPS or len(np.unique(around)) < SHADES:
        return np.zeros_like(black)
    from scipy import ndimage

    patches, count = ndimage.label(black)
    rims = np.where(rest, ndimage.maximum_filter(patches, 3), 0)
    sizes, rim, faded = (
        np.bincount(own.ravel(), minlength=count + 1)
        for own in (patches, rims, rims[brightness <= dark])
    )
    is_cut = faded < FADING * rim
    is_cut[0] = False
    return (is_cut & (sizes[is_cut] >= SMALLEST).any())[patches]


class MaskedZeros:
    def __init__(self, read: Read, whole: Box) -> None:
        self._read, self._whole = read, whole
        # Packed, or one answer for the whole cell. None: all black, so it shows no rim.
        self._cells: dict[tuple[int, int], np.ndarray | bool | None] = {}
        self.found = False

    def within(self, data: np.ndarray, valid: np.ndarray, box: Box, whole: Box) -> np.ndarray:
        """`whole` is the image that `box` is of, which may be an overview."""
        black = valid & (data[0] == 0)
        if not black.any() or not (black := black & ~data.any(0)).any():
            return black
        rows, columns = (
            ((np.arange(*ends) + 0.5) * own / length).astype(int)
            for ends, own, length in zip(box.window, self._whole.shape, whole.shape, strict=True)
        )
        for row in np.unique(rows // CELL).tolist():
            down = slice(*np.searchsorted(rows // CELL, (row, row + 1)))
            for column in np.unique(columns[black[down].any(0)] // CELL).tolist():
                across = slice(*np.searchsorted(columns // CELL, (column, column + 1)))
                at = np.ix_(rows[down] % CELL, columns[across] % CELL)
                black[down, across] &= self._mask(row, column)[at]
        self.found |= bool(black.any())
        return black

    def _mask(self, row: int, column: int) -> np.ndarray:
        if (own := self._cell(row, column)) is None:
            own = self._by_nearest_rim(row, column)
        if isinstance(own, bool):
            return np.full((CELL, CELL), own)
        return np.unpackbits(own).reshape(CELL, CELL).view(bool)

    def _by_nearest_rim(self, row: int, column: int) -> bool:
        rows, columns = (-(-side // CELL) for side in self._whole.shape)
        line = [(r, column) for r in range(rows)] + [(row, c) for c in range(columns)]
        line.sort(key=lambda at: abs(at[0] - row) + abs(at[1] - column))
        return next(
            (own is not False for at in line if (own := self._cell(*at)) is not None), False
        )

    def _cell(self, row: int, column: int) -> np.ndarray | bool | None:
        if (row, column) not in self._cells:
            self._cells[row, column] = self._judge(row * CELL, column * CELL)
        return self._cells[row, column]

    def _judge(self, top: int, left: int) -> np.ndarray | bool | None:
        box = Box(top, left, top + CELL, left + CELL).clipped(self._whole)
        data, valid = self._read(outer := box.grown(HALO).clipped(self._whole))
        black = valid & ~data.any(0)
        if black.all():
            return None
        if not (found := _masked(data, black, valid & ~black)[box.within(outer)]).any():
            return False
        return np.packbits(np.pad(found, [(0, CELL - side) for side in box.shape]))
