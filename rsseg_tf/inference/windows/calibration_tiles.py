"""Windows from all over an image, on which to measure the ranges of an 8-bit network."""

import hashlib
from itertools import islice

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.inference.engines.precision import Calibration
from rsseg_tf.inference.windows.sliding_window import network_input
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.pixels import Pixels
from rsseg_tf.saved.card import Card

SIDE, ACROSS = 256, 4  # of a tile, and how many down and across


def calibration_of(pixels: Pixels, frame: Box, card: Card) -> Calibration:
    side = card.tile if card.fixed_size else -(-SIDE // card.stride) * card.stride
    for count in (ACROSS, 4 * ACROSS):  # the second if the first finds only nodata
        found = (own for own in map(pixels.read, frame.squares(side, count)) if own[1].any())
        tiles = [
            network_input(*own, (side, side), card.means, False)[None]
            for own in islice(found, ACROSS**2)
        ]
        if tiles:
            return Calibration(hashlib.sha256(np.concatenate(tiles).data).hexdigest(), tiles)
    raise InputError("--precision int8 finds no data to calibrate on in the first image")
