"""The frozen networks in front of the head: DINOv2, and the model that is being corrected."""

import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.inference.engines.choice import choose_engine, start_engine
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.published.catalogue import BUILT_IN, KEYWORDS, HubWeights
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.saved.onnx_form.cache import converted_file
from rsseg_tf.support.checksums import content_hash, is_intact
from rsseg_tf.support.digest import digest_of

ENCODER, TAPS = "dinov2_small", (4, 8, 12)


@dataclass
class Encoder:
    """DINOv2 from the source `weights`, with a token for each `patch` pixels. It loads on use."""

    weights: str
    patch: int
    window: int
    precision: str = "auto"
    sha256: str = ""
    _engine: Any = None
    _loading: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self._runtime, self.precision = choose_engine("auto", self.precision, True)
        if self.weights in KEYWORDS and isinstance(entry := BUILT_IN[ENCODER], HubWeights):
            self.sha256 = entry.sha256 or ""
        else:
            self.sha256 = content_hash(self.file())

    @property
    def digest(self) -> str:
        return digest_of(self.sha256, TAPS, self.patch)

    @property
    def is_converted(self) -> bool:
        return is_intact(converted_file(self.digest, self.precision))

    def file(self, patience: float | None = None) -> Path:
        from rsseg_tf.published.sources import weights_file

        return weights_file(ENCODER, self.weights, patience=patience).path

    def network(self) -> Any:
        """Return the Keras model from colours in 0 to 255 to the grid of tokens."""
        from rsseg_tf.models.taught import token_encoder

        return token_encoder(ENCODER, self.weights, TAPS, self.patch)

    def __call__(self, colours: np.ndarray) -> np.ndarray:
        with self._loading:
            how = (self._runtime, self.precision, self.window, True)
            self._engine = self._engine or start_engine(self.network, self.digest, *how)
        return self._engine.run(colours[None])[0].astype(np.float32, copy=False)


@dataclass(frozen=True)
class FeatureExtractor:
    """`metadata` is that of the taught model, but for its classes."""

    metadata: ModelMetadata
    patch: int
    encoder: Encoder | None
    base: Predictor | None
    _loading: threading.Lock = field(default_factory=threading.Lock)

    @property
    def digest(self) -> str:
        own = [(channel.offset, channel.scale) for channel in self.metadata.channels]
        networks = [self.encoder and self.encoder.digest, self.base and self.base.engine.digest]
        return digest_of(own, self.colours(), self.metadata.stride, networks)

    def colours(self) -> tuple[list[int], list[float], list[float]]:
        """Return the picks, means and stds that turn normalised channels into 0 to 255."""
        picks = list(self.metadata.rgb_channels or ())
        ranges = [(own := self.metadata.bands[pick], *own.usual_range) for pick in picks]
        return (
            picks,
            [(black - band.offset) / band.scale for band, black, _ in ranges],
            [(white - black) / 255 / band.scale for band, black, white in ranges],
        )

    def normalised(self, x: np.ndarray) -> np.ndarray:
        offsets, scales = np.array([(c.offset, c.scale) for c in self.metadata.channels], "f4").T
        if bounds := self.metadata.bounds:
            x = np.clip(x, *np.array(bounds, "f4").T)
        return (x - offsets) / scales

    def tokens(self, x: np.ndarray) -> np.ndarray | None:
        if self.encoder is None:
            return None
        picks, means, stds = self.colours()
        return self.encoder(((self.normalised(x)[..., picks] - means) / stds).astype("f4", "C"))

    def prior(self, x: np.ndarray) -> np.ndarray:
        """Return the (classes, H, W) probabilities of the model to correct; none without one."""
        if self.base is None:
            return np.zeros((0, *x.shape[:2]), np.float32)
        with self._loading:
            network = self.base.sliding_window().network
        return network([x], [(slice(None), slice(None))], [None])[0]
