"""The frozen networks in front of the head: DINOv2, and the model that is being corrected."""

import hashlib
import threading
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.inference.engines.choice import has_gpu
from rsseg_tf.inference.engines.gpu import in_16_bits
from rsseg_tf.inference.engines.runtimes import Engine, onnx_engine, tensorflow_engine
from rsseg_tf.inference.mapper import Mapper
from rsseg_tf.published.catalogue import BUILT_IN, KEYWORDS, HubWeights
from rsseg_tf.saved.card import Card
from rsseg_tf.saved.files import content_hash
from rsseg_tf.saved.onnx_form.cache import converted, converted_file
from rsseg_tf.support.checksums import is_intact

ENCODER, TAPS = "dinov2_small", (4, 8, 12)


def digest_of(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@dataclass
class Encoder:
    """DINOv2 from the source `weights`, with a token for each `patch` pixels. It loads on use."""

    weights: str
    patch: int
    window: int
    precision: str = "float32"
    sha256: str = ""
    _engine: Engine | None = None
    _network: Any = None
    _loading: threading.RLock = field(default_factory=threading.RLock)

    def __post_init__(self) -> None:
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

        with self._loading:
            self._network = self._network or token_encoder(ENCODER, self.weights, TAPS, self.patch)
        return self._network

    def _write(self, draft: Path) -> None:
        from rsseg_tf.saved.onnx_form.conversion import onnx_of

        draft.write_bytes(onnx_of(self.network(), self.precision))

    def __call__(self, colours: np.ndarray) -> np.ndarray:
        with self._loading:
            if self._engine is None and self.precision == "bfloat16":
                own = replace(self, _network=None).network()  # a copy, as the other one is saved
                self._engine = tensorflow_engine(in_16_bits(own, "mixed_bfloat16"), None)
            elif self._engine is None and self.precision != "int8" and has_gpu():
                self._engine = tensorflow_engine(self.network(), None)
            elif self._engine is None:
                load = partial(onnx_engine, window=self.window, any_size=True)
                self._engine = converted(
                    converted_file(self.digest, self.precision), self._write, load
                )
        return self._engine.run(colours[None])[0].astype(np.float32, copy=False)


@dataclass(frozen=True)
class Body:
    """`card` is that of the taught model, but for its classes."""

    card: Card
    patch: int
    encoder: Encoder | None
    base: Mapper | None
    _loading: threading.Lock = field(default_factory=threading.Lock)

    @property
    def digest(self) -> str:
        own = [(channel.offset, channel.scale) for channel in self.card.channels]
        networks = [network and network.digest for network in (self.encoder, self.base)]
        return digest_of(own, self.colours(), self.card.stride, networks)

    def colours(self) -> tuple[list[int], list[float], list[float]]:
        """Return the picks, means and stds that turn normalised channels into 0 to 255."""
        picks = list(self.card.rgb_channels or ())
        ranges = [(own := self.card.bands[pick], *own.usual_range) for pick in picks]
        return (
            picks,
            [(black - band.offset) / band.scale for band, black, _ in ranges],
            [(white - black) / 255 / band.scale for band, black, white in ranges],
        )

    def normalised(self, x: np.ndarray) -> np.ndarray:
        offsets, scales = np.array([(c.offset, c.scale) for c in self.card.channels], "f4").T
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
