"""Reading one raster onto the grid of another."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT

from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.raster.reading.files import has_alpha, has_own_mask, open_raster, reading
from rsseg_tf.support.remote.remote_file import InputPath


class AlignedRaster:
    """A band, height or label raster, read on the grid of its image."""

    def __init__(
        self,
        stack: ExitStack,
        path: InputPath,
        grid: Grid,
        resampling: Resampling,
        slack: int = 0,
        raster: DatasetReader | None = None,
        fill: float | None = None,
    ) -> None:
        """`slack` is how many pixels the raster may be short; its edge is then repeated.

        `fill` is a nodata value that it has no tag for.
        """
        self.path = path
        self.raster = raster or stack.enter_context(open_raster(path))
        self._unrectified: Grid | None = None
        self._warped: WarpedVRT | None = None
        own = Grid.of(self.raster)
        gap = max(abs(own.height - grid.height), abs(own.width - grid.width))
        located = own.placed and grid.placed
        if gap <= slack and (not located or own.shares_pixels(grid)):
            return
        if grid.by_control and own.placed:
            self._unrectified = grid
            return
        if not located:
            raise InputError(
                f"{path}: is {own.size_text} but its image is {grid.size_text}, and without "
                "georeferencing on both they cannot be aligned"
            )
        if not grid.overlaps(own):
            at_origin = np.abs(own.to_pixels(np.zeros((1, 2)))).max() <= max(own.box.shape) + 1
            if gap == 0 and not own.crs and at_origin:
                return  # no CRS but the image's size: its transform is some tool's default
            raise InputError(f"{path}: does not overlap its image; check the file and its CRS")
        # The warper needs a CRS; where a file has none, both lie in the same plane.
        plane = grid.crs or own.crs or CRS.from_epsg(3857)
        options: dict[str, Any] = {"nodata": None, "src_nodata": None}
        if resampling != Resampling.nearest:
            options = {"nodata": np.nan, "dtype": "float32"}
            options |= {} if fill is None else {"src_nodata": fill}
        elif not has_alpha(self.raster):
            options["add_alpha"] = True
        warped = WarpedVRT(
            self.raster,
            src_crs=own.crs or plane,
            crs=plane,
            transform=grid.transform,
            width=grid.width,
            height=grid.height,
            resampling=resampling,
            tolerance=1e-6,
            **options,
        )
        self._warped = stack.enter_context(warped)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        """Return (bands, H, W) without alpha, and where it is valid if alpha or a mask says."""
        if self._unrectified is not None:
            return self._sampled(self._unrectified, box)
        return self._window(box)

    def _sampled(self, grid: Grid, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Take the nearest value to each pixel of an image that only control points place."""
        own, centres = Grid.of(self.raster), np.mgrid[box.slices].reshape(2, -1).T[:, ::-1] + 0.5
        ground = reprojected(grid.to_ground(centres), grid.ground_crs, own.crs)
        at = np.floor(own.to_pixels(ground))[:, ::-1]
        inside = ((at >= 0) & (at < own.box.shape)).all(1)
        at = np.clip(np.nan_to_num(at), 0, np.array(own.box.shape) - 1).astype(int)
        around = Box(*at.min(0).tolist(), *(at.max(0) + 1).tolist())
        (data, valid), (rows, columns) = self._window(around), (at - around[:2]).T
        inside &= True if valid is None else valid[rows, columns]
        return data[:, rows, columns].reshape(-1, *box.shape), inside.reshape(box.shape)

    def _window(self, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        source = self._warped or self.raster
        top, left = min(box.top, source.height - 1), min(box.left, source.width - 1)
        inside = Box(top, left, min(box.bottom, source.height), min(box.right, source.width))
        valid = None
        with reading(self.path):
            data = source.read(window=inside.window)
            if has_alpha(source):
                data, valid = data[:-1], data[-1] != 0
            elif self._warped is None and has_own_mask(source):
                valid = source.read_masks(1, window=inside.window) != 0
        if inside.shape != box.shape:
            short = [(0, want - got) for want, got in zip(box.shape, inside.shape, strict=True)]
            data = np.pad(data, [(0, 0), *short], "edge")
            valid = None if valid is None else np.pad(valid, short, "edge")
        return data, valid
