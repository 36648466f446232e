"""scikit-learn's random forest on scikit-image's multiscale features, as its gallery has them."""

from collections.abc import Sequence

import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

from benchmarks.pretend_user import Dab

APART = 16  # pixels between the places that it asks for


class Forest:
    """`image` is (H, W, channels), with `zoom` times the rows and columns of the scene."""

    def __init__(self, image: np.ndarray, zoom: float) -> None:
        self._zoom = zoom
        self._features = multiscale_basic_features(
            image.astype(np.float32), sigma_min=1, sigma_max=16, channel_axis=-1
        )

    def _at(self, places: np.ndarray) -> np.ndarray:
        last = np.array(self._features.shape[:2]) - 1
        return self._features[*np.clip(places.astype(int), 0, last).T]

    def round(
        self, dabs: Sequence[Dab], places: np.ndarray, count: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the class of each of (N, 2) places, and `count` where two classes are closest."""
        steps = np.indices((13, 13)).reshape(2, -1).T - 6
        discs = [
            steps[np.hypot(*steps.T) <= radius * self._zoom] + np.multiply(at, self._zoom)
            for *at, radius, _ in dabs
        ]
        labels = np.repeat([dab.kind for dab in dabs], list(map(len, discs)))
        forest = RandomForestClassifier(100, class_weight="balanced", random_state=0)
        forest.fit(self._at(np.concatenate(discs)), labels)
        shares = forest.predict_proba(self._at(places * self._zoom))
        margins, wanted = np.diff(np.sort(shares)[:, -2:])[:, 0], []
        margins += np.random.default_rng(0).random(len(margins)) / 100
        for _ in range(count):
            wanted.append(places[margins.argmin()])
            margins[np.hypot(*(places - wanted[-1]).T) * self._zoom < APART] = np.inf
        return forest.classes_[shares.argmax(1)].astype(np.uint8), wanted
