"""The flat black or white border of an orthomosaic or a scan, which no tag marks as nodata.

A shadow or a white roof may be as flat. A border is told from them by where it lies: it holds a
corner of the image, and runs along much of its edge. Dark water and snow fade into their colour.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.console import progress

Read = Callable[[Box], tuple[np.ndarray, np.ndarray]]
SIDE = 1024  # of the copy in which the border is traced
ALONG = 0.6  # of the shorter side, that it must touch
SHADES = 8  # that the rest must have, or the picture is a drawing
FADE = 20  # pixels from a border, beyond all that JPEG blurs
FLOAT_WHITES = [255, 65535, 1]
FLAT, RINGING, REACH = 2, 40, 6  # how far JPEG moves its inside, and its last so many pixels


def _off(data: np.ndarray, value: float) -> np.ndarray:
    return np.abs(data.astype(np.float32) - value).max(0)


def _slack(data: np.ndarray) -> int:
    return FLAT if data.dtype == np.uint8 else 0


def corner_value(read: Read, whole: Box) -> float | None:
    """Return black or white, if a corner that is not nodata has it in all bands."""
    for top in (0, whole.bottom - 1):
        for left in (0, whole.right - 1):
            data, valid = read(Box(top, left, top + 1, left + 1))
            white = [np.iinfo(data.dtype).max] if data.dtype.kind in "ui" else FLOAT_WHITES
            for value in (0, *white) if valid.all() else ():
                if _off(data, value).item() <= _slack(data):
                    return float(value)
    return None


@dataclass(frozen=True)
class Border:
    value: float
    tolerance: float
    near: np.ndarray  # coarsely, the only ground that may be border
    cell: tuple[float, float]  # the share of the image's height and width that each pixel of it has

    def within(self, data: np.ndarray, box: Box, whole: Box) -> np.ndarray:
        """`whole` is the image that `box` is of, which may be an overview."""
        rows, columns = (
            np.minimum((np.arange(*ends) + 0.5) / length / cell, count - 1).astype(int)
            for ends, length, cell, count in zip(
                box.window, whole.shape, self.cell, self.near.shape, strict=True
            )
        )
        near = self.near[rows][:, columns]
        return near & (_off(data, self.value) <= self.tolerance) if near.any() else near


def _fades(off: np.ndarray, core: np.ndarray, distance: int) -> bool:
    """Whether the ground at a `distance` from the flat `core` is still nearly of its colour."""
    from scipy import ndimage

    near = ndimage.binary_dilation(core, iterations=distance)
    rest = off > FLAT
    beyond = off[ndimage.binary_dilation(near) & ~near & rest]
    return bool(beyond.size and np.median(beyond) < np.median(off[rest]) / 3)


def trace_border(read: Read, whole: Box, value: float, is_exact: bool) -> Border | None:
    """`read` may be that of an overview, and is then not `is_exact`."""
    from scipy import ndimage

    step = -(-max(whole.shape) // SIDE)
    off, slack = np.empty([-(-length // step) for length in whole.shape], np.float32), 0
    with progress("looking for a border", whole.area) as advance:
        for box in whole.blocks(step * max(1, 256 // step), step * max(1, 8192 // step)):
            data, valid = read(box)
            own = np.where(valid[::step, ::step], _off(data[:, ::step, ::step], value), np.nan)
            off[box.top // step :, box.left // step :][: len(own), : own.shape[1]] = own
            slack = _slack(data)
            advance(box.area)
    parts, count = ndimage.label(off <= slack)
    edge = np.concatenate([parts[0], parts[-1], parts[1:-1, 0], parts[1:-1, -1]])
    touch, corners = np.bincount(edge, minlength=count + 1), parts[[0, 0, -1, -1], [0, -1, 0, -1]]
    corners = corners[corners > 0]
    if not len(corners) or len(np.unique(off[off > slack])) < SHADES:
        return None
    own = touch[np.unique(corners)]
    if (own.sum() if len(corners) > 2 else own.max()) < ALONG * min(off.shape):
        return None
    # Other stretches of edge are the same border, where the image reaches the edge between them.
    kept = touch >= max(2, 0.3 * min(off.shape))
    kept[corners], kept[0] = True, False
    core = kept[parts]
    inside, ring = off[core], off[ndimage.binary_dilation(core) & ~core]
    if slack and np.mean(ring <= 2 * slack) > 0.5 and _fades(off, core, -(-FADE // step)):
        return None
    is_lossy = slack > 0 and (np.mean(inside > 0) > 0.01 or np.mean(ring <= RINGING / 3) > 0.5)
    reach = -(-REACH // step) if is_lossy else 0
    if step > 1 or not is_exact:
        reach += 1
    near = ndimage.binary_dilation(core, np.ones((3, 3)), reach) if reach else core
    cell = (step / whole.bottom, step / whole.right)
    return Border(value, RINGING if is_lossy else slack, near, cell)
