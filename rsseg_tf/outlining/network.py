"""SAM's two networks in their ONNX form. Only their first conversion needs TensorFlow."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open

from rsseg_tf.errors import InputError
from rsseg_tf.published.catalogue import KEYWORDS, SAM, SAM_WEIGHTS
from rsseg_tf.published.files import FOLDER_VARIABLE, WeightsFile, local_file
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.hub_url import is_hub_url
from rsseg_tf.published.sources import weights_file
from rsseg_tf.saved.onnx_form.cache import converted, converted_file, usual_precision
from rsseg_tf.saved.onnx_form.session import onnx_function
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.console import note
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.parallel import usable_cores

SIDE, STRIDE = 512, 4  # the pixels of a window, and of a cell of its masks
MEAN, STD = np.array([(123.675, 116.28, 103.53), (58.395, 57.12, 57.375)], np.float32)
FORM = 2  # raise it when the networks change
INT8_FROM = 192  # input channels; narrower products stay in float32
PATIENCE = 5.0  # seconds to wait for the hub's first answer
Network = Callable[..., list[np.ndarray]]


class MissingWeights(InputError):
    """Its text says how to get them."""


class Embedding(NamedTuple):
    stride4: np.ndarray
    stride8: np.ndarray
    stride16: np.ndarray


def _holds_sam(source: StrPath) -> bool:
    if is_hub_url(source):
        return "sam2" in str(source).lower()
    with suppress(InputError, SafetensorError, OSError):
        return "no_memory_embedding" in safe_open(local_file(source, SAM), "np").keys()  # noqa: SIM118
    return False


class Sam:
    """It loads on use, and any thread may call it. int8 applies to the encoder.

    `pretrained` may be meant for another network, and then the published weights are taken, unless
    it is `strict`.
    """

    def __init__(
        self,
        pretrained: StrPath | None = "published",
        precision: str = "auto",
        strict: bool = False,
    ) -> None:
        is_own = pretrained and (strict or _holds_sam(pretrained))
        self._source = str(pretrained) if is_own else "published"
        asked = usual_precision(True) if precision == "auto" else precision
        self.precision = "int8" if asked == "int8" else "float32"
        self._networks: tuple[Network, Network] | None = None
        self._loading = threading.Lock()

    @cached_property
    def _file(self) -> WeightsFile:
        try:
            return weights_file(SAM, self._source, patience=PATIENCE)
        except Unavailable as error:
            raise MissingWeights(
                "outlining needs the weights of SAM 2.1 (156 MB), which could not be downloaded. "
                f"Run `rsseg-tf weights {SAM}` to try again and see why. Without a network, run "
                f"`rsseg-tf weights {SAM} --out FOLDER` on another machine, copy the folder, and "
                f"pass --pretrained FOLDER or set {FOLDER_VARIABLE}"
            ) from error

    @cached_property
    def _sha256(self) -> str | None:
        return SAM_WEIGHTS.sha256 if self._source in KEYWORDS else content_hash(self._file.path)

    @property
    def digest(self) -> str:
        """A hash of all that decides an embedding, but for the pixels."""
        return digest_of(self._sha256, SIDE, FORM, self.precision)

    @property
    def is_loaded(self) -> bool:
        return self._networks is not None

    def load(self) -> tuple[Network, Network]:
        """Return the encoder and the decoder, downloaded and converted if need be."""
        with self._loading:
            self._networks = self._networks or (
                self._open("encoder", self.precision),
                self._open("decoder", "float32"),
            )
            return self._networks

    def _open(self, part: str, precision: str) -> Network:
        def write(draft: Path) -> None:
            file = self._file
            note(f"converting SAM's {part}, which is done only once")
            from rsseg_tf.models.sam.weights import pretrained_decoder, pretrained_encoder
            from rsseg_tf.saved.onnx_form.operations import translate_operations
            from rsseg_tf.saved.onnx_form.quantization import quantize_dense

            build = pretrained_encoder if part == "encoder" else pretrained_decoder
            proto = translate_operations(build(file, SIDE))
            if precision == "int8":
                quantize_dense(proto, INT8_FROM)
            draft.write_bytes(proto.SerializeToString())

        load = partial(onnx_function, cores=usable_cores(), any_size=part == "decoder")
        file = converted_file(digest_of(self._sha256, SIDE, FORM, part), precision)
        return converted(file, write, load)

    def embed(self, colours: np.ndarray) -> Embedding:
        """`colours` are (SIDE, SIDE, 3), from 0 to 255."""
        return Embedding(*self.load()[0]((colours[None].astype(np.float32) - MEAN) / STD))

    def decode(
        self,
        embedding: Embedding,
        points: np.ndarray,
        labels: np.ndarray,
        earlier: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """Return the logits, scores and tokens of (N, 4) masks, for (N, K, 2) points.

        `earlier` are the logits of one mask that the prompts correct.
        """
        mask = np.zeros((SIDE // STRIDE,) * 2) if earlier is None else earlier.clip(-32, 32)
        return self.load()[1](
            *embedding,
            (points * (2 / SIDE) - 1).astype(np.float32),
            labels.astype(np.int32),
            mask[None, ..., None].astype(np.float32),
            np.array([earlier is not None], np.float32),
        )
