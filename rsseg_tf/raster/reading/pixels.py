"""What a network or a CRF reads from: a scene on disk, or an array."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.raster.bands.nodata import blank_non_numbers, split_nodata
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.grids.resampler import Resampler
from rsseg_tf.support.parallel import ordered_map

Part = tuple[Box, np.ndarray, np.ndarray]  # with its values, and which pixels have data


class Pixels(Protocol):
    """What prediction reads from: a scene on disk, or an array."""

    grid: Grid

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return (channels, H, W) with NaN for holes, and which pixels have data."""


class ArrayPixels:
    """An (H, W, bands) array as a scene. NaN, or a masked array's mask, marks nodata."""

    def __init__(
        self,
        image: np.ndarray,
        picks: Sequence[int] | None = None,
        heights: Sequence[np.ndarray] = (),
    ) -> None:
        if image.ndim not in (2, 3) or image.size == 0 or image.dtype.kind not in "uif":
            raise InputError(f"expected numbers as (H, W, bands); got {image.dtype} {image.shape}")
        self._planes = image[None] if image.ndim == 2 else image.transpose(2, 0, 1)
        self._picks, self._heights = list(picks or range(len(self._planes))), heights
        self.grid = Grid(image.shape[0], image.shape[1])

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        part = self._planes[:, *box.slices]
        data, valid = split_nodata(
            np.ma.getdata(part), [None], np.asarray(~np.ma.getmaskarray(part).all(0))
        )
        heights = [
            blank_non_numbers(np.ma.filled(height[box.slices].astype(np.float32), np.nan))[None]
            for height in self._heights
        ]
        return np.concatenate([data[self._picks], *heights]), valid


class ResampledPixels:
    """Pixels on another grid of the same ground. Whole numbers stay whole."""

    def __init__(self, source: Pixels, grid: Grid) -> None:
        self._source, self.grid = source, grid
        self._resampler = Resampler(source.grid.box.shape, grid.box.shape)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        result, known = None, np.empty(box.shape, bool)
        parts = self._resampler.blocks(box)
        stored = ((part, *self._source.read(self._resampler.needs(part))) for part in parts)
        # One part is resampled while the next is read.
        done = ordered_map(self._part, stored, 1) if len(parts) > 1 else map(self._part, stored)
        for part, values, valid in done:
            known[part.within(box)] = valid
            if result is None:
                result = np.zeros((len(values), *box.shape), values.dtype)
            result = result.astype(np.result_type(result, values), copy=False)
            result[:, *part.within(box)] = values
        assert result is not None
        return result, known

    def _part(self, stored: Part) -> Part:
        box, data, valid = stored
        values = self._resampler(data, box, valid)
        valid = ~np.isnan(values).all(0)
        if data.dtype.kind != "f" and data.dtype.itemsize <= 2:
            values = np.where(valid, np.rint(values, out=values), 0).astype(data.dtype)
        return box, values, valid


def sample_values(pixels: Pixels, frame: Box | None = None) -> list[np.ndarray]:
    """Return each channel's valid values in 4 x 4 squares spread over `frame`."""
    scene, parts = frame or pixels.grid.box, []
    for count in (4, 16, 64):  # where all is nodata, look closer
        for box in scene.squares(128, count):
            data, valid = pixels.read(box)
            parts.append(data[:, valid].astype(np.float32))
        if any(part.size for part in parts):
            break
    return [values[~np.isnan(values)] for values in np.concatenate(parts, 1)]


def fill_holes(
    planes: Sequence[np.ndarray] | np.ndarray,
    valid: np.ndarray | None,
    means: Sequence[float],
    out: np.ndarray,
) -> None:
    """Write (H, W) planes into (H, W, channels) `out`, each band's mean in place of nodata."""
    for channel, (plane, mean) in enumerate(zip(planes, means, strict=True)):
        if plane.dtype.kind == "f" and (holes := np.isnan(plane)).any():
            plane = np.where(holes, np.float32(mean), plane)
        out[..., channel] = plane
    if valid is not None and not valid.all():
        out[~valid] = means
