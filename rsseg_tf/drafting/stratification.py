"""Assigning pieces of ground to the splits, so that each split has its share of each class."""

import numpy as np

SPLITS = ("train", "val", "test")
HELD_OUT = 0.15  # of the pieces, for each of val and test
SWAPS = 4000


def held_out_count(pieces: int) -> int:
    return max(1, round(HELD_OUT * pieces))


def imbalance(totals: np.ndarray) -> float:
    """Judge (splits, classes) pixel counts; lower is better. A missing class outweighs the rest."""
    totals = totals[:, totals.any(0)]
    missing = (totals == 0).sum(1)
    uneven = np.abs(totals[1:] / np.maximum(totals.sum(0), 1) - HELD_OUT).sum()
    return float(1000 * missing[0] + missing[1:].sum() + uneven / (1 + 2 * totals.shape[1]))


def split_totals(counts: np.ndarray, split_of: np.ndarray) -> np.ndarray:
    return np.array([counts[split_of == split].sum(0) for split in range(len(SPLITS))])


def stratified_split(counts: np.ndarray) -> np.ndarray:
    """Return the index of a split for each row of (pieces, classes). Training keeps every class."""
    rng, pieces = np.random.default_rng(0), len(counts)
    held = ([2] * held_out_count(pieces) + [1] * held_out_count(pieces))[: pieces - 1]
    split_of = rng.permutation(held + [0] * (pieces - len(held)))
    totals = split_totals(counts, split_of)
    lowest = imbalance(totals)
    for _ in range(SWAPS if held else 0):
        a, b = rng.choice(np.flatnonzero(split_of)), rng.integers(pieces)
        trial = totals.copy()
        trial[split_of[a]] += counts[b] - counts[a]
        trial[split_of[b]] += counts[a] - counts[b]
        if (value := imbalance(trial)) < lowest:
            split_of[[a, b]], totals, lowest = split_of[[b, a]], trial, value
    for column in counts.T:
        if column.any() and not column[split_of == 0].any():
            split_of[column.argmax()] = 0
    return split_of
