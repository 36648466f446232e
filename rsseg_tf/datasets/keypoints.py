"""Keypoints and descriptors of a grey picture, which survive flips, turns, zooms and brightening.

This is SIFT cut down to what copies need, and so some ten times as fast: blobs of a difference of
Gaussians, each described by the values on rings around it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

STEP = 2 ** (1 / 3)  # between the levels of a pyramid
RADIUS = 8  # of a descriptor, in the pixels of its level
SMALLEST = 40  # side of a level
SPOKES, _RINGS = 12, np.array([0.3, 0.55, 0.8, 1.0])
_CIRCLE = np.exp(2j * np.pi * np.arange(SPOKES) / SPOKES)
LENGTH = SPOKES * len(_RINGS)  # of a descriptor


class Keypoints(NamedTuple):
    frames: np.ndarray  # (N, 2, 3) affine transforms from the unit disc to columns and rows
    descriptors: np.ndarray  # (N, LENGTH), each with a mean of 0 and a length of 1


def resized(picture: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if picture.shape == shape:
        return picture
    return np.asarray(Image.fromarray(picture).resize(shape[::-1], Image.Resampling.BILINEAR))


def sampled(picture: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Interpolate. A pixel's centre is at a half, and all beyond the picture is NaN."""
    return np.asarray(
        ndimage.map_coordinates(picture, [rows - 0.5, columns - 0.5], order=1, cval=np.nan)
    )


def keypoints(picture: np.ndarray) -> Keypoints:
    """Describe a float32 picture with NaN for nodata. The first keypoint is all of it."""
    whole = np.where(np.isnan(picture), np.nanmean(picture), picture)
    small = resized(whole, (2 * RADIUS + 2,) * 2)
    found = [_described(small, np.array([RADIUS + 1]) * (1 + 1j), picture.shape)]
    spacing = 5 if picture.size <= 100**2 else 11
    for level in _pyramid(picture):
        smooth = ndimage.gaussian_filter(level, 1.2, truncate=2.5)
        found.append(_described(smooth, _blobs(smooth, spacing), picture.shape))
    return Keypoints(*map(np.concatenate, zip(*found, strict=True)))


def _pyramid(picture: np.ndarray) -> Iterator[np.ndarray]:
    shape = np.array(picture.shape, float)
    while shape.min() > 2 * RADIUS + 2:
        yield resized(picture, (round(shape[0]), round(shape[1])))
        if (shape := shape / STEP).prod() < SMALLEST**2:
            break


def _blobs(smooth: np.ndarray, spacing: int) -> np.ndarray:
    """Return the centres of blobs as column + row * 1j."""
    response = np.nan_to_num(np.abs(smooth - ndimage.gaussian_filter(smooth, 1.6, truncate=2.5)))
    peaks = (response == ndimage.maximum_filter(response, spacing)) & (response > 0.1)
    rows, columns = np.array(np.nonzero(peaks[RADIUS:-RADIUS, RADIUS:-RADIUS])) + RADIUS

    def at(down: int, across: int) -> np.ndarray:
        return np.asarray(response[rows + down, columns + across])

    xx, yy = 2 * at(0, 0) - at(0, 1) - at(0, -1), 2 * at(0, 0) - at(1, 0) - at(-1, 0)
    xy = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    round_ = 6 * (xx * yy - xy**2) > (xx + yy) ** 2  # along an edge, all places look alike
    x = (at(0, 1) - at(0, -1))[round_] / xx[round_]
    y = (at(1, 0) - at(-1, 0))[round_] / yy[round_]
    return np.asarray(columns[round_] + (1 + x) / 2 + 1j * (rows[round_] + (1 + y) / 2))


def _described(level: np.ndarray, centres: np.ndarray, shape: tuple[int, ...]) -> Keypoints:
    """Each disc is turned towards its bright side, and mirrored so that its skew is positive."""

    def rings(spokes: np.ndarray) -> np.ndarray:
        points = centres[:, None, None] + RADIUS * _RINGS[:, None] * spokes[..., None, :]
        return sampled(level, points.real, points.imag)

    with np.errstate(invalid="ignore"):
        around = rings(_CIRCLE).sum(1)
        turn = np.nan_to_num(np.exp(1j * np.angle(around @ _CIRCLE)), nan=1)
        mirror = np.where((around @ _CIRCLE**2 / turn**2).imag < 0, -1j, 1j)
        spokes = turn[:, None] * (_CIRCLE.real + mirror[:, None] * _CIRCLE.imag)
        values = rings(spokes).reshape(len(centres), LENGTH)
        values -= values.mean(1, keepdims=True)
        values /= np.linalg.norm(values, axis=1, keepdims=True)
    axes = np.column_stack([RADIUS * turn, RADIUS * turn * mirror, centres])
    frames = np.stack([axes.real, axes.imag], 1) * np.divide(shape, level.shape)[::-1, None]
    known = np.isfinite(values).all(1)
    return Keypoints(frames[known], values[known])
