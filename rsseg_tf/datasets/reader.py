"""Reading a scene's pixels and labels by windows."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Protocol

import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid
from rsseg_tf.raster.imagery import HeightReader, ImageReader
from rsseg_tf.raster.labels import RasterLabels
from rsseg_tf.raster.scene import Label, Scene, VectorLabel
from rsseg_tf.vector.labels import VectorLabels


class Labels(Protocol):
    @property
    def is_clean(self) -> bool:
        """Whether every pixel read so far matched the class table exactly."""

    def read(self, box: Box) -> np.ndarray:
        """Return (H, W) class indices, 255 where ignored."""

    def verdict(self) -> list[str]:
        """After the last read: refuse unknown classes, or return notes."""


def open_labels(stack: ExitStack, label: Label, table: ClassTable, grid: Grid) -> Labels:
    if isinstance(label, VectorLabel):
        return VectorLabels(label, table, grid)
    return RasterLabels(stack, label, table, grid)


class SceneReader:
    """Chosen bands of a scene, followed by its heights."""

    def __init__(
        self,
        stack: ExitStack,
        scene: Scene,
        layouts: Sequence[Sequence[str]],
        bands: Sequence[str],
        heights: Sequence[str],
    ) -> None:
        self.image = ImageReader(stack, scene.image, layouts)
        self.grid = self.image.grid
        self._picks = [self.image.bands.index(band) for band in bands]
        self._heights = []
        for kind in heights:
            if (path := getattr(scene, kind)) is None:
                raise InputError(
                    f"{scene.image[0]}: the model needs its {kind}; give --{kind} FILE, or "
                    f"`{kind}:` in the dataset file"
                )
            self._heights.append(HeightReader(stack, path, self.grid))

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        data, valid = self.image.read(box)
        if self._picks != list(range(len(data))):
            data = data[self._picks]
        if self._heights:
            heights = [height.read(box)[None] for height in self._heights]
            data = np.concatenate([data, *heights], dtype=np.float32)
        return data, valid
