"""Finding pictures that show the same pixels, in whole or in part, in near-linear time.

Keypoints are matched by locality-sensitive hashing, and vote for a transform between two pictures.
A pair counts only if its fine texture then agrees over most of the part that it shares.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from rsseg_tf.datasets.keypoints import LENGTH, keypoints
from rsseg_tf.datasets.texture import correlation, same_texture

TABLES, BUCKET = 6, 6  # hash tables, and the keypoints of a bucket that one is compared with
ALIKE = 0.95  # the correlation of two descriptors that match
PARTNERS = 24  # from so many copies on, a picture is only held against those not yet linked to it
VOTES = 3  # matches in different places that agree on a transform


@dataclass(frozen=True)
class Fingerprint:
    grey: np.ndarray  # uint8, with 0 for nodata
    frames: np.ndarray
    descriptors: np.ndarray  # int8

    @classmethod
    def of(cls, picture: np.ndarray) -> "Fingerprint":
        """`picture` is float32, with NaN for nodata. A blank one gets no keypoints."""
        known = picture[~np.isnan(picture)]
        low, high = np.percentile(known, (0.1, 99.9)) if known.size else (0, 0)
        scaled = np.clip(1 + 254 * (picture - low) / (high - low or 1), 1, 255).astype(np.float32)
        grey = np.nan_to_num(scaled).round().astype(np.uint8)
        if high == low:
            return cls(grey, np.empty((0, 2, 3), np.float32), np.empty((0, LENGTH), np.int8))
        frames, descriptors = keypoints(scaled)
        return cls(grey, frames.astype(np.float32), (127 * descriptors).round().astype(np.int8))

    @property
    def picture(self) -> np.ndarray:
        return np.where(self.grey, self.grey, np.float32("nan"))


class Copy(NamedTuple):
    first: int
    second: int
    transform: np.ndarray  # (3, 3), from the columns and rows of the first to those of the second


def find_copies(prints: Sequence[Fingerprint], groups: Sequence[object]) -> Iterator[Copy]:
    """Yield the pictures of different `groups` that share pixels.

    Of very many copies of one picture, each is paired with only some of the others.
    """
    sizes = [len(own.frames) for own in prints]
    if not sum(sizes):
        return
    owners, starts = np.repeat(np.arange(len(prints)), sizes), np.cumsum([0, *sizes])
    numbers = {group: number for number, group in enumerate(groups)}
    ours, theirs, likeness = _matches(
        np.concatenate([own.descriptors for own in prints]),
        np.array([numbers[group] for group in groups])[owners],
    )
    pairs = owners[ours] * len(prints) + owners[theirs]
    whole = np.isin(ours, starts) & np.isin(theirs, starts)
    order = np.lexsort((-likeness, ~whole, pairs))
    _, firsts, counts = np.unique(pairs[order], return_index=True, return_counts=True)
    enough = whole[order[firsts]] | (counts >= VOTES)
    linked, partners = DisjointSet(range(len(prints))), np.zeros(len(prints), int)
    for first, count in zip(firsts[enough], counts[enough], strict=True):
        own = order[first : first + min(count, 100)]
        a, b = int(owners[ours[own[0]]]), int(owners[theirs[own[0]]])
        if min(partners[a], partners[b]) >= PARTNERS and linked.connected(a, b):
            continue
        frames = prints[a].frames[ours[own] - starts[a]], prints[b].frames[theirs[own] - starts[b]]
        trials = _voted(*frames) if count >= VOTES else []
        if whole[own[0]]:
            shapes = prints[a].grey.shape, prints[b].grey.shape
            trials.insert(0, _edge_to_edge(_between(*frames)[0], *shapes))
        for transform in trials:
            if same_texture(prints[a].picture, prints[b].picture, transform):
                linked.merge(a, b)
                partners[[a, b]] += 1
                yield Copy(a, b, transform)
                break


def _matches(descriptors: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the indices of alike descriptors of different groups, and their correlations."""
    rng, count, found = np.random.default_rng(0), len(descriptors), []
    bits = max(10, math.ceil(math.log2(count)) + 4)
    chunks = np.array_split(descriptors, count // 2**16 + 1)
    # Partly whitened, as most descriptors have much the same slope, and would crowd few buckets.
    sample = descriptors[:: count // 2**14 + 1].astype(np.float32)
    mean = sample.mean(0)
    variances, axes = np.linalg.eigh((sample - mean).T @ (sample - mean))
    basis = axes / np.maximum(variances, variances[-1] / 100 + 1) ** 0.25
    for _ in range(TABLES):
        planes = (basis @ rng.normal(size=(LENGTH, bits))).astype(np.float32)
        keys = np.concatenate([((c - mean) @ planes > 0) @ 2 ** np.arange(bits) for c in chunks])
        order = np.argsort(keys << 24 | rng.integers(2**24, size=count))
        keys, homes = keys[order], groups[order]
        for gap in range(1, BUCKET + 1):
            at = np.flatnonzero((keys[gap:] == keys[:-gap]) & (homes[gap:] != homes[:-gap]))
            a, b = np.sort([order[at], order[at + gap]], 0)
            found.append((a * count + b)[correlation(descriptors[a], descriptors[b]) > ALIKE])
    a, b = np.divmod(np.unique(np.concatenate(found)), count)
    return a, b, correlation(descriptors[a], descriptors[b])


def _between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (N, 3, 3) transforms that take the first frames to the second."""
    last = np.broadcast_to([0.0, 0, 1], (len(first), 1, 3))
    ours, theirs = (np.concatenate([frames, last], 1) for frames in (first, second))
    return np.asarray(theirs @ np.linalg.inv(ours))


def _edge_to_edge(rough: np.ndarray, first: Sequence[int], second: Sequence[int]) -> np.ndarray:
    """Return the nearest flip or quarter turn that takes one shape to the other."""
    a, b = (np.array([[w, 0, w], [0, h, h], [0, 0, 2]]) for h, w in (first, second))
    turn = np.linalg.inv(b) @ rough @ a
    return np.asarray(b @ (np.sign(turn) * (np.abs(turn) > math.sqrt(0.5))) @ np.linalg.inv(a))


def _voted(ours: np.ndarray, theirs: np.ndarray) -> list[np.ndarray]:
    """Return the similarity that most matches agree on: in whole pixels, and as it is fitted."""
    mirrored = np.linalg.det(ours[..., :2]) * np.linalg.det(theirs[..., :2]) < 0
    # As complex numbers, a similarity is w = turn * z + shift, after any mirroring of z.
    (z_axes, _, z), (w_axes, _, w) = ((f[:, 0] + 1j * f[:, 1]).T for f in (ours, theirs))
    z_axes, z = (np.where(mirrored, own.conj(), own).astype(complex) for own in (z_axes, z))
    turns, radii, steps = w_axes / z_axes, np.abs(w_axes), w - w[:, None]
    agree = np.abs(turns[:, None] * (z - z[:, None]) - steps) < 0.2 * (np.abs(steps) + radii)
    agree &= (np.abs(turns / turns[:, None] - 1) < 0.35) & (mirrored == mirrored[:, None])
    # One blob is found on several levels, and has one vote.
    support = (agree & (np.abs(steps) > radii)).sum(1)
    kept, sign = agree[support.argmax()], -1 if mirrored[support.argmax()] else 1
    if support.max() == 0 or len(np.unique(np.round(w[kept] / radii[kept].min()))) < VOTES:
        return []
    for _ in range(3):
        (turn, shift), *_ = np.linalg.lstsq(np.column_stack([z, np.ones(len(z))])[kept], w[kept])
        errors = np.abs(turn * z + shift - w) / radii
        kept = kept & (errors <= 2 * np.median(errors[kept]) + 1e-6)
    if np.median(errors[kept]) > 0.06:
        return []
    trials = [(turn, shift)]
    if abs(quarter := np.round(turn)) == 1 and abs(turn - quarter) < 0.02:
        trials.insert(0, (quarter, np.round(np.mean(w[kept] - quarter * z[kept]))))
    axes = (np.array([turn, turn * sign * 1j, shift]) for turn, shift in trials)
    return [np.array([own.real, own.imag, (0, 0, 1)]) for own in axes]
