"""Windows from all over an image, on which to measure the ranges of an 8-bit network."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from rsseg_tf.inference.engines.runtimes import CalibrationTile
from rsseg_tf.inference.windows.sliding_window import network_input
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.pixels import Pixels
from rsseg_tf.saved.metadata import ModelMetadata

SIDE, ACROSS = 256, 4  # of a tile, and how many down and across
MOST = ACROSS**2


def calibration_tiles(
    pixels: Pixels,
    frame: Box,
    metadata: ModelMetadata,
    inside: Callable[[Box], np.ndarray] | None = None,
) -> tuple[list[CalibrationTile], list[CalibrationTile]]:
    """Return tiles to calibrate on, and others to check on. Of a small image, both are all of it.

    `inside` says which pixels are mapped.
    """
    side = metadata.tile if metadata.fixed_size else -(-SIDE // metadata.stride) * metadata.stride

    def with_data(boxes: Iterable[Box]) -> Iterable[CalibrationTile]:
        for box in boxes:
            data, valid = pixels.read(box)
            counted = np.zeros((side, side), bool)
            counted[: box.shape[0], : box.shape[1]] = valid & inside(box) if inside else valid
            if counted.any():
                x = network_input(data, valid, (side, side), metadata.means, False)
                yield CalibrationTile(x[None], counted)

    if len(blocks := list(islice(frame.blocks(side), MOST + 1))) <= MOST:
        return (tiles := list(with_data(blocks))), tiles
    tiles = list(with_data(frame.squares(side, ACROSS)))
    if len(tiles) < MOST // 2:  # much is nodata, so look closer
        squares = frame.squares(side, 4 * ACROSS)
        order = np.random.default_rng(0).permutation(len(squares))
        tiles = list(islice(with_data(squares[index] for index in order), MOST))
    # As on a chessboard, so that both halves reach every side.
    halves: tuple[list[CalibrationTile], list[CalibrationTile]] = [], []
    for index, tile in enumerate(tiles):
        halves[sum(divmod(index, ACROSS)) % 2].append(tile)
    return halves[0], halves[1] or halves[0]
