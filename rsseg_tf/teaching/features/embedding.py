"""How each patch of an image becomes a short vector, and each pixel a mix of the patches near it.

The vector joins DINOv2's tokens with the mean and spread of every band and height. Both are
standardised over the image and turned to their principal axes. `KernelHead` does the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

AXES = 128  # of the tokens; more score no better
BANDS_WEIGHT = 0.5  # of the bands' statistics, where the tokens have 1
SHARPNESS = 0.8  # the likeness of two patches is exp(-this x their squared distance), about 2
COLOUR_REACH, PATCH_REACH = 0.35, 0.8  # over which a patch's say in a pixel fades
# What lies off the axes shows imagery of another kind, where corrections to a model must fade.
USUAL_SHARE, FADING = 0.95, 4.0
LEAST_SPREAD, LEAST_SQUARE = 0.05, 1e-3


def _blocks(pixels: np.ndarray, patch: int) -> np.ndarray:
    """(H, W, C) as (rows, columns, C, the pixels of a patch)."""
    height, width, channels = pixels.shape
    cut = pixels.reshape(height // patch, patch, width // patch, patch, channels)
    return cut.transpose(0, 2, 4, 1, 3).reshape(*cut.shape[:3:2], channels, -1)


def around(grid: np.ndarray) -> np.ndarray:
    """Return each cell's 3 x 3 neighbours as (rows, columns, 9, ...), with the edges repeated."""
    padded, (rows, columns) = np.pad(grid, ((1, 1), (1, 1), (0, 0)), "edge"), grid.shape[:2]
    return np.stack([padded[a : a + rows, b : b + columns] for a, b in np.ndindex(3, 3)], 2)


def described(pixels: np.ndarray, tokens: np.ndarray | None, patch: int) -> np.ndarray:
    """Return all that is known of each patch, from standardised pixels."""
    blocks = _blocks(pixels, patch)
    parts = [blocks.mean(-1), np.log(blocks.std(-1) + LEAST_SPREAD)]
    return np.concatenate(parts + ([] if tokens is None else [tokens]), -1, dtype=np.float32)


class Embedding(NamedTuple):
    """The weights of `KernelHead` that the samples do not change."""

    mean: np.ndarray  # of each channel, as the model's first layer leaves it
    std: np.ndarray
    guide: np.ndarray  # to the colours by which a pixel is compared with a patch
    far: np.ndarray  # (the pixels of a patch, 9): what the way to each neighbour costs
    centre: np.ndarray
    scale: np.ndarray
    projection: np.ndarray
    whole: np.ndarray  # these three measure how much more than usual lies off the axes
    kept: np.ndarray
    usual: np.ndarray

    @property
    def patch(self) -> int:
        return round(len(self.far) ** 0.5)

    def cells(self, description: np.ndarray) -> np.ndarray:
        rows = (description.reshape(-1, len(self.centre)) - self.centre) * self.scale
        cells = rows @ self.projection
        strange = (rows * rows) @ self.whole - (cells * cells) @ self.kept - self.usual
        joined = np.concatenate([cells, np.sqrt(np.maximum(strange, 0))], -1)
        return joined.reshape(*description.shape[:2], -1)

    def shares(self, pixels: np.ndarray) -> np.ndarray:
        """Return (rows, columns, 9, the pixels of a patch): each neighbour's say in each pixel."""
        colours = pixels @ self.guide
        smooth = np.pad(colours, ((1, 1), (1, 1), (0, 0)), "edge")
        smooth = smooth[:-2] + smooth[1:-1] + smooth[2:]
        own = _blocks((smooth[:, :-2] + smooth[:, 1:-1] + smooth[:, 2:]) / 9, self.patch)
        near = around(_blocks(colours, self.patch).mean(-1))
        costs = (-2 * near) @ own
        costs += (own * own).sum(2)[:, :, None]
        costs += (near * near).sum(-1)[..., None] + LEAST_SQUARE
        costs = np.sqrt(np.maximum(costs, LEAST_SQUARE, out=costs), out=costs) + self.far.T
        shares = np.exp(costs.min(2, keepdims=True) - costs, out=costs)
        return np.divide(shares, shares.sum(2, keepdims=True), out=shares)

    def spread(self, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the (rows, columns, classes) scores of patches as those of (H, W) pixels."""
        (rows, columns, classes), patch = scores.shape, self.patch
        mixed = around(scores).swapaxes(2, 3) @ shares
        planes = mixed.reshape(rows, columns, classes, patch, patch).transpose(2, 0, 3, 1, 4)
        return np.moveaxis(planes.reshape(classes, rows * patch, columns * patch), 0, -1)


def _axes(rows: np.ndarray, most: int, evening: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes, and gains that even them out a little and give a length of 1."""
    variances, axes = np.linalg.eigh((rows.T @ rows / len(rows)).astype(float))
    variances, axes = np.maximum(variances[::-1][:most], 0), axes[:, ::-1][:, :most]
    gains = (variances + 0.02) ** -evening
    return axes, gains / max(np.sqrt(variances @ gains**2), 1e-3)


def fit_embedding(
    descriptions: np.ndarray,
    pixels: np.ndarray,
    statistics: Sequence[np.ndarray],
    patch: int,
    fading: bool,
    clipped: Sequence[int] | np.ndarray = (),
) -> Embedding:
    """Fit to some patches and standardised pixels. `statistics` are the channels' mean and std.

    The `clipped` channels are nearly constant, so they are not stretched, and have no texture.
    """
    centre, spread = descriptions.mean(0), descriptions.std(0)
    scale, bands = 1 / np.maximum(spread, 0.02), 2 * pixels.shape[1]
    for channel in clipped:
        scale[channel], scale[pixels.shape[1] + channel] = 1, 0
    rows = (descriptions - centre) * scale
    projection = np.multiply(*_axes(rows[:, :bands], bands, 0.35))
    whole, kept, usual = np.zeros(rows.shape[1]), np.zeros(bands), 0.0
    if (tokens := rows[:, bands:]).size:
        axes, gains = _axes(tokens, min(AXES, max(1, len(rows) // 8)), 0.075)
        gains /= np.hypot(1, BANDS_WEIGHT)
        weight = BANDS_WEIGHT / np.hypot(1, BANDS_WEIGHT)
        projection = block_diag(projection * weight, axes * gains)
        off = (tokens**2).sum(1) - ((tokens @ axes.astype(np.float32)) ** 2).sum(1)
        usual = FADING * fading
        whole[bands:] = unit = usual / max(np.quantile(off, USUAL_SHARE), 0.1 * tokens.shape[1])
        kept = np.concatenate([kept, unit / gains**2 / SHARPNESS])
    places = (np.indices((patch, patch)).reshape(2, -1, 1) + 0.5) / patch + 0.5
    far = ((places - np.indices((3, 3)).reshape(2, 1, 9)) ** 2).sum(0) / (2 * PATCH_REACH**2)
    guide = np.multiply(*_axes(pixels, pixels.shape[1], 0.25)) / COLOUR_REACH
    values = (
        *statistics, guide, far, centre, scale, projection * SHARPNESS**0.5,
        whole[:, None], kept[:, None], [usual],
    )  # fmt: skip
    return Embedding(*(np.asarray(value, np.float32) for value in values))
