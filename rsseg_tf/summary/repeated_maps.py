"""Telling maps that merely overlap from two dates or versions of one place, by a sample."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np
import shapely

from rsseg_tf.datasets.places import moved
from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.summary.maps import BLOCK, Map
from rsseg_tf.summary.space import placing
from rsseg_tf.support.findings.finding import Finding

SAMPLE = 10_000  # places on each map
HIDDEN = 0.9  # a map of which earlier ones have this much adds next to nothing
ALIKE = 0.002  # the share of their ground on which two copies of a map may differ


def _classes_at(own: Map, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the class at (N, 2) columns and rows, and whether the pixels around have it too."""
    pixels, last = np.floor(places[:, ::-1]).astype(int), np.array(own.grid.box.shape) - 1
    found = np.full((5, len(places)), IGNORE, np.uint8)
    inside = np.flatnonzero(((pixels >= 0) & (pixels <= last)).all(1))
    blocks, which = np.unique(pixels[inside] // BLOCK, axis=0, return_inverse=True)
    cross = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])[:, None]
    with single_pass(2 * BLOCK[0] * own.grid.width), ExitStack() as stack:
        read = own.open(stack)
        for block in range(len(blocks)):
            near = np.clip(pixels[chosen := inside[which.ravel() == block]] + cross, 0, last)
            first = near.min((0, 1))
            labels = read(Box(*first.tolist(), *(near.max((0, 1)) + 1).tolist()))
            found[:, chosen] = labels[*np.moveaxis(near - first, -1, 0)]
    return found[0], (found == found[0]).all(0)


def _compared(own: Map, earlier: Sequence[Map]) -> tuple[float, float]:
    """Return the share of a map's ground that earlier ones have, and of that, where they differ."""
    places = np.random.default_rng(0).random((SAMPLE, 2)) * own.grid.box.shape[::-1]
    labels, is_even = _classes_at(own, places)
    is_free, compared, different = labels != IGNORE, 0, 0
    mapped = int(is_free.sum())
    for other in earlier:
        frame = own.moved(other.frame, other)
        at = np.flatnonzero(is_free & shapely.contains_xy(frame, *places.T))
        with placing(other.path):
            theirs, are_even = _classes_at(other, moved(places[at], own.grid, other.grid))
        is_free[at] = theirs == IGNORE
        # On two grids, the same outline falls on other pixels.
        is_fair = (theirs != IGNORE) & (bool(own.aligned_frame(other)) | is_even[at] & are_even)
        compared += int(is_fair.sum())
        different += int((is_fair & (theirs != labels[at])).sum())
    return (mapped - int(is_free.sum())) / max(mapped, 1), different / max(compared, 1)


def _are_tiles(own: Map, other: Map) -> bool:
    """The last tile of a row may lie almost wholly on the one before it."""
    frame = own.aligned_frame(other)
    return bool(frame and frame.shape == own.grid.box.shape and frame != own.grid.box)


def shared_ground(maps: Sequence[Map]) -> Iterator[Finding]:
    """Say which maps give way to others, and stop where one that differs would hardly count."""
    shares = {}
    for own in maps:
        earlier = sorted((o for o in own.neighbours if o.rank < own.rank), key=lambda o: o.rank)
        hidden, different = _compared(own, earlier) if earlier and not own.is_blank else (0, 0)
        if hidden >= HIDDEN and different > ALIKE and not all(_are_tiles(own, o) for o in earlier):
            remark = (
                f"{hidden:.0%} of its ground is in {listing((o.path for o in earlier), 2)} too, "
                f"with another class on {different:.1%} of that, and the first map given counts. "
                "Summarize each date or version on its own, or give a more detailed map first"
            )
            yield Finding("same-ground", remark, file=own.path)
        elif hidden:
            shares[own.path] = hidden, different
    if shares:
        hidden_shares, differences = np.transpose(list(shares.values()))
        remark = (
            "ground that an earlier map has too counts once, as that one shows it; they differ "
            f"on about {np.average(differences, weights=hidden_shares):.1%} of it"
        )
        yield Finding("counted-once", remark, file=listing(shares, 2))
