"""A bounded sample of a scene's pixels, which all checks share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.statistics import drawn
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import Scene

# So many squares down and across. A scene that they could cover is read whole.
SIDE, ACROSS = 128, 4
PIXELS = 1024  # of the pieces, from which a distribution is judged


@dataclass(frozen=True)
class SceneSample:
    """Pieces of a scene as a reader's view has it."""

    scene: Scene
    names: list[str]  # of its bands, and then its heights
    units: list[float]  # of each, the real value of 1
    pieces: list[tuple[np.ndarray, np.ndarray]]  # (channels, H, W) with NaN, and what has data
    is_whole: bool  # whether these are all of the image's own pixels
    is_8_bit: bool  # whether the bands are bytes, as they are stored

    @cached_property
    def pixels(self) -> np.ndarray:
        return pixels_of(self.pieces)

    @property
    def area(self) -> int:
        """The count of the pieces' pixels that have data."""
        return sum(int(np.count_nonzero(valid)) for _, valid in self.pieces)

    def known(self, channel: int) -> np.ndarray:
        """Return a channel at `pixels`, without its holes."""
        return (values := self.pixels[:, channel])[~np.isnan(values)]

    def amount(self, count: int, total: int) -> str:
        """Say how much of the image `count` sampled pixels stand for."""
        share = f"{count / total:.0%}" if count > total / 100 else "under 1%"
        return f"{count:,} px ({share})" if self.is_whole else f"about {share} of the pixels"

    def source(self, name: str) -> object:
        return getattr(self.scene, name) if name in ("dsm", "ndsm") else self.scene.image[0]


def pixels_of(pieces: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return (N, channels) pixels from all over the pieces' data, with NaN for holes."""
    total, parts = sum(int(np.count_nonzero(valid)) for _, valid in pieces), []
    for data, valid in pieces:
        places = np.flatnonzero(valid)
        places = drawn(places, max(1, PIXELS * len(places) // max(1, total)))
        rows, columns = np.unravel_index(places, valid.shape)
        parts.append(data[:, rows, columns].T)
    return np.concatenate(parts, dtype="f4")


def sample_squares(frame: Box, side: int, count: int) -> list[Box]:
    return [frame] if frame.area <= (side * count) ** 2 else frame.squares(side, count)


def take_sample(reader: SceneReader) -> SceneSample:
    """Look only where the scene is used: the rest may be far away on a server."""
    frame = reader.resampler.covering(Box.around(reader.require_region()))
    for count in (ACROSS, 2 * ACROSS, 4 * ACROSS):
        boxes, pieces = sample_squares(frame, SIDE, count), list[Any]()
        for box in boxes:
            data, valid = reader.read(box)
            if (valid := valid & reader.inside(box)).any() or not pieces:
                pieces.append((data, valid))
            if len(pieces) > ACROSS**2:
                break
        if any(valid.any() for _, valid in pieces):  # or else look closer
            break
    names = [*reader.bands, *reader.view.heights]
    units = [reader.view.units.get(name, reader.storage[name])[0] for name in names]
    is_whole = boxes == [frame] and not reader.is_resampled
    return SceneSample(reader.scene, names, units, pieces, is_whole, reader.gives_8_bits)
