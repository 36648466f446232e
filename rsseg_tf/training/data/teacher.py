"""A model whose probabilities are another's labels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsseg_tf.datasets.heat_labels import area_classes
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.remote.remote_file import InputPath


@dataclass(frozen=True)
class Teacher:
    """`predict` maps an (H, W, C) tile to (K, H, W): the classes, then any rim and heat."""

    model: InputPath
    sha256: str
    metadata: ModelMetadata
    predict: Callable[[np.ndarray], np.ndarray]

    @property
    def origin(self) -> dict[str, str]:
        return {"model": str(self.model), "sha256": self.sha256}

    def probabilities(self, image: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return a tile's probabilities of the `learnt_names`, which are 0 where it has no data."""
        shares = np.moveaxis(self.predict(image), 0, -1)
        if points := self.metadata.heat_indices:
            shares, heat = shares[..., : -len(points)].copy(), shares[..., -len(points) :]
            shares[..., points] = heat
        if self.metadata.rim:
            owners = self.metadata.table.object_indices
            shares, boundary = shares[..., :-1], shares[..., -1:]
            shares = np.concatenate([shares, shares[..., owners] * boundary], -1)
            shares[..., owners] *= 1 - boundary
        return (shares * (area_classes(labels) != IGNORE)[..., None]).astype(np.float16)
