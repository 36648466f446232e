"""Choosing how peaks are taken from heat maps, by comparing them with true points."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from rsseg_tf.evaluation.point_matches import match_points
from rsseg_tf.saved.metadata import HeatMap
from rsseg_tf.vector.points.peaks import Peaks, local_maxima, points_of, spaced

SPREADS, SPACINGS = (0.2, 0.4, 0.7, 1.0), (1.0, 1.5, 2.0, 2.5, 3.0)  # in sigmas
WITHIN = 4  # sigmas, in which a peak has found a point
FAINT = 0.02  # no lower peak is ever an object
APART = 1e5  # pixels between the blocks, so that none is matched with another


class PeakSearch:
    """Collects the peaks of one class's predicted heat, block by block, for each of `spreads`."""

    def __init__(self, sigma: float, spreads: Sequence[float]) -> None:
        self._sigma, self._true = sigma, list[np.ndarray]()
        self._peaks = {spread: list[Peaks]() for spread in spreads}

    @classmethod
    def of_all(cls, sigma: float) -> "PeakSearch":
        return cls(sigma, [round(share * sigma, 3) for share in SPREADS])

    @property
    def true_count(self) -> int:
        return sum(map(len, self._true))

    def add(self, predicted: np.ndarray, true: np.ndarray, valid: np.ndarray) -> None:
        shift = (APART * len(self._true), 0)
        self._true.append(points_of(true, valid) + shift)
        for spread, found in self._peaks.items():
            xy, heights = local_maxima(predicted, valid, spread, FAINT)
            found.append(Peaks(xy + shift, heights))

    def at_break_even(self, spread: float, spacing: float) -> tuple[float, float]:
        """Return the F1 and the threshold at which there are as many peaks as true points.

        Missed and false objects then cancel, so counts are unbiased, and F1 is near its best.
        """
        true = np.concatenate(self._true)
        xy, heights = spaced(
            Peaks(*map(np.concatenate, zip(*self._peaks[spread], strict=True))), spacing
        )
        order = np.argsort(-heights, kind="stable")
        kept = order[: len(true)]
        found = len(match_points(true, xy[kept], WITHIN * self._sigma)[0])
        threshold = np.append(heights[order], [FAINT] * 2)[max(0, len(kept) - 1) :][:2].mean()
        return 2 * found / (len(true) + len(kept)), round(float(threshold), 4)

    def best(self) -> tuple[HeatMap, float, float]:
        """Return the settings with the highest F1, their threshold, and that F1.

        Among equals, the search takes the middle of its ranges.
        """
        spreads, spacings = list(self._peaks), [round(own * self._sigma, 3) for own in SPACINGS]
        places = sorted(
            product(range(len(spreads)), range(len(spacings))),
            key=lambda at: np.hypot(
                at[0] - len(spreads) / 2 + 0.6, at[1] - len(spacings) / 2 + 0.6
            ),
        )
        trials = {
            (spreads[a], spacings[b]): self.at_break_even(spreads[a], spacings[b])
            for a, b in places
        }
        spread, spacing = max(trials, key=lambda own: trials[own][0])
        f1, threshold = trials[spread, spacing]
        return HeatMap(sigma=self._sigma, spread=spread, spacing=spacing), threshold, f1
