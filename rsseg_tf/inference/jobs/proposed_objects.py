"""`predict --objects` for a taught model: SAM's proposals, ranked as its examples have taught."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.warp import reproject

from rsseg_tf.datasets.places import Place, moved
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.inference.jobs.tile_groups import TileGroup
from rsseg_tf.outlining.network import Sam
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.outlining.overlaps import suppressed
from rsseg_tf.outlining.proposals import Proposer
from rsseg_tf.outlining.search import FLOOR, Search, proposals_in, sweep
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import RasterWriter
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import progress
from rsseg_tf.support.outputs import scratch_beside

BLOCK = 1024  # pixels that are read at once
COLOURS = ("red", "green", "blue")


class ProposedObjects:
    """The objects of the classes that have a ranker. `view` is how the model reads the scenes."""

    def __init__(
        self, target: Path, metadata: ModelMetadata, view: View, places: Sequence[Place]
    ) -> None:
        self.rankers = {metadata.table.names.index(n): own for n, own in metadata.rankers.items()}
        self._scenes, self._target = {own.scene.id: own.scene for own in places}, target
        self._view, self._sam = replace(view.unresampled(), bands=None, heights=()), Sam()
        if self.rankers:
            self._sam.load()  # so that missing weights are told of before anything is mapped

    def find(
        self, group: TileGroup, grain: float, least: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield polygons, their classes and confidences: all from `least`, and some under it."""
        if not self.rankers:
            return
        with ExitStack() as stack:
            outliner = Outliner(stack, self._reader(stack, group), self._sam)
            proposals = partial(proposals_in, Proposer(outliner), partial(_sampled, group))
            floor = min(FLOOR, *least[list(self.rankers)])
            search = Search(outliner, proposals, self.rankers, grain, floor)
            for found in sweep(search.cells(), lambda cell: suppressed(search.candidates(cell))):
                yield found.shapes, found.classes, found.confidence

    def _reader(self, stack: ExitStack, group: TileGroup) -> SceneReader:
        """Several images are copied into one, as they may differ in pixel size and CRS."""
        scenes = [self._scenes[name] for name in group.scenes]
        if len(scenes) == 1:
            return SceneReader(stack, scenes[0], self._view)
        file = stack.enter_context(scratch_beside(self._target)) / "colours.tif"
        with ExitStack() as files, progress("joining the images", group.grid.box.area) as advance:
            first = SceneReader(files, scenes[0], self._view)
            is_8_bit = first.gives_8_bits
            kind = ("uint8", 0) if is_8_bit else ("float32", np.nan)
            writer = RasterWriter(files, self._target, group.grid, 3, *kind)
            for box in group.grid.box.blocks(BLOCK):
                colours = np.full((3, *box.shape), np.nan, np.float32)
                for scene in (scenes[at] for at in group.showing(box)):
                    with ExitStack() as one:  # as there may be thousands
                        own = _colours_on(group.grid, box, SceneReader(one, scene, self._view))
                    np.copyto(colours, own, where=np.isnan(colours))
                if not np.isnan(colours).all():
                    writer.write(box, np.nan_to_num(colours.clip(1, 255)) if is_8_bit else colours)
                advance(box.area)
            writer.keep_as(file)
        return SceneReader(stack, Scene(file.stem, (file,), bands=COLOURS, keep_border=True))


def _colours_on(grid: Grid, box: Box, reader: SceneReader) -> np.ndarray:
    """Return a scene's colours on a box of another grid, with NaN where it has none."""
    result, native = np.full((3, *box.shape), np.nan, np.float32), reader.native
    corners = [(x, y) for x in (box.left, box.right) for y in (box.top, box.bottom)]
    at = moved(np.array(corners, float), grid, native)[:, ::-1].round().astype(int)
    if (part := Box(*at.min(0).tolist(), *at.max(0).tolist()).grown(2).clipped(native.box)).area:
        data, valid = reader.read(part)
        colours = data[list(colour_channels(reader.bands))].astype(np.float32)
        colours[:, ~(valid & reader.region.mask(part))] = np.nan
        local = CRS.from_epsg(3857)  # any one serves images that have only a geotransform
        reproject(
            colours, result, src_transform=native.transform_of(part), src_crs=native.crs or local,
            src_nodata=np.nan, dst_transform=grid.transform_of(box), dst_crs=grid.crs or local,
            dst_nodata=np.nan, resampling=Resampling.nearest,
        )  # fmt: skip
    return result


def _sampled(group: TileGroup, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the map's classes and their probabilities at some columns and rows."""
    rows, columns = ys.astype(int), xs.astype(int)
    result = np.zeros((2, len(rows), len(columns)), np.uint8)
    whole = Box(*map(int, (rows[0], columns[0], rows[-1] + 1, columns[-1] + 1)))
    for box in whole.clipped(group.grid.box).blocks(BLOCK):
        down = np.flatnonzero((box.top <= rows) & (rows < box.bottom))[:, None]
        across = np.flatnonzero((box.left <= columns) & (columns < box.right))
        evidence = group.read(box)
        result[:, down, across] = evidence[:2, rows[down] - box.top, columns[across] - box.left]
    return result[0], np.where(result[0] == IGNORE, 0, result[1] / 255)
