"""The ONNX forms of models, which are made once and kept in the cache."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from rsseg_tf.errors import InputError, RunError
from rsseg_tf.saved.digest import model_digest
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claimed, trim, using_cache
from rsseg_tf.support.checksums import append_checksum, is_intact
from rsseg_tf.support.kernels import has_fast_int8
from rsseg_tf.support.outputs import atomic

CONVERSION = 7  # raise it when what is written changes
Loaded = TypeVar("Loaded")


def usual_precision(has_attention: bool) -> str:
    """8 bits keep a transformer's scores without being calibrated, but not a convolution's."""
    return "int8" if has_attention and has_fast_int8() else "float32"


def converted_file(digest: str, precision: str = "float32") -> Path:
    return cache_folder("onnx") / f"{digest[:32]}-{precision}-{CONVERSION}.onnx"


def converted(
    file: Path, write: Callable[[Path], object], load: Callable[[Path], Loaded]
) -> Loaded:
    """Load a `converted_file`, which `write` makes if it is missing or damaged."""
    with using_cache(), claimed(file):
        if is_intact(file):
            with suppress(InputError):  # another version of ONNX Runtime may refuse it
                return load(file)
        with atomic(file) as draft:
            write(draft)
            append_checksum(draft, file.name)
        trim()
        return load(file)


def convert_ahead(model: Path, metadata: ModelMetadata) -> None:
    """Spare the first `predict` its wait. If this fails, that one will say why."""
    from rsseg_tf.saved.onnx_form.conversion import onnx_of

    precision = usual_precision(metadata.has_attention)

    def write(draft: Path) -> None:
        draft.write_bytes(onnx_of(model, precision))

    with suppress(InputError, RunError, OSError):
        converted(converted_file(model_digest(model), precision), write, Path)
