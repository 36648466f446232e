"""From the pixels of windows to their probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from rsseg_tf.inference.engines.runtimes import BatchEngine, Engine
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import cached_rows

Crop = tuple[slice, slice]


def planes_of(
    logits: np.ndarray, classes: int, weights: np.ndarray | None, raw: bool = False
) -> np.ndarray:
    """Turn (H, W, N) logits into (N, H, W) probabilities, times (H, W) weights.

    What follows the `classes` is a probability of its own. With `raw`, they stay logits.
    """
    height, width, count = logits.shape
    planes, rows = np.empty((count, height, width), np.float32), cached_rows(count * width)
    for top in range(0, height, rows):
        planes[:, top : top + rows] = np.moveaxis(logits[top : top + rows], -1, 0)
        if raw:
            continue
        part, rest = planes[:classes, top : top + rows], planes[classes:, top : top + rows]
        weight = np.float32(1) if weights is None else weights[top : top + rows]
        part -= part.max(0)
        np.exp(part, out=part)
        part *= weight / part.sum(0)
        rest[:] = (1 + np.tanh(rest / 2)) * (weight / 2)  # the sigmoid, which cannot overflow so
    return planes


def evidence(labels: np.ndarray, planes: np.ndarray, classes: int, heats: int = 0) -> np.ndarray:
    """Return (3 + heats, H, W) bytes: the class, its probability, that of a rim, and each heat."""
    result = np.zeros((3 + heats, *labels.shape), np.uint8)
    chosen = np.zeros(labels.shape, np.float32)
    for index, plane in enumerate(planes[:classes]):
        np.copyto(chosen, plane, where=labels == index)
    result[0], result[1] = labels, chosen * 255 + 0.5
    if others := len(planes) - classes:
        result[-others:] = np.where(labels == IGNORE, 0, planes[classes:] * 255 + 0.5)
    return result


@dataclass(frozen=True)
class Network:
    """An engine, and what is wanted of it: the `classes`, and so many `others` after them."""

    engine: Engine | BatchEngine
    classes: int
    tta: bool = False
    others: int = 0  # planes of rims and of heat
    views: int = 8  # that `tta` averages on a CPU: the four turns, and then their mirror images

    @property
    def planes(self) -> int:
        return self.classes + self.others

    def __call__(
        self,
        windows: Sequence[np.ndarray],
        crops: Sequence[Crop],
        weights: Sequence[np.ndarray | None],
        raw: bool = False,
    ) -> list[np.ndarray]:
        """Return the planes of each window's crop. `raw` allows any scores in the same order."""
        if isinstance(self.engine, Engine):
            each = zip(windows, crops, weights, strict=True)
            return [self._one(self.engine, *own, raw) for own in each]
        if len(windows) == 0:
            return []
        batch = self.engine.probabilities(np.stack(windows), self.tta)
        parts = (own[: self.planes, *crop] for own, crop in zip(batch, crops, strict=True))
        return [p if w is None else p * w for p, w in zip(parts, weights, strict=True)]

    def _one(
        self, engine: Engine, x: np.ndarray, crop: Crop, weights: np.ndarray | None, raw: bool
    ) -> np.ndarray:
        kept = (*crop, slice(self.planes))
        if not self.tta:
            return planes_of(engine.run(x[None])[0][kept], self.classes, weights, raw)
        total = np.zeros((self.planes, *x[crop].shape[:2]), np.float32)
        share = (
            np.full(total.shape[1:], 1 / self.views, np.float32)
            if weights is None
            else weights / self.views
        )
        for mirror, turns in list(product((1, -1), range(4)))[: self.views]:
            view = np.ascontiguousarray(np.rot90(x[::mirror], turns))
            logits = np.rot90(engine.run(view[None])[0], -turns)[::mirror]
            total += planes_of(logits[kept], self.classes, share)
        return total
