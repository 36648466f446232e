"""Saving a taught model.

Only the first round builds it in Keras. Later ones copy that file with another head and
metadata, as loading TensorFlow would take several times as long as the round.
"""

import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rsseg_tf.saved.files import CONFIG, WEIGHTS
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.outputs import atomic
from rsseg_tf.teaching.features.extractor import FeatureExtractor
from rsseg_tf.teaching.features.store import FeatureStore
from rsseg_tf.teaching.learning.head import GAIN, Head


def write_taught(
    path: Path, earlier: Path, store: FeatureStore, head: Head, metadata: ModelMetadata
) -> None:
    """`earlier` is where the model of the last round is, if there is one."""
    gain = np.float32(GAIN if store.extractor.base is None else 1)
    weights = (
        store.embedding._asdict() | head._replace(coefficients=head.coefficients * gain)._asdict()
    )
    if (config := _config_of(earlier, store.extractor)) is not None:
        # A damaged file is built anew.
        with suppress(zipfile.BadZipFile, KeyError, ValueError):
            return _copy(path, earlier, config, weights, metadata)
    return _build(path, store.extractor, weights, metadata)


def _shapes(weights: Mapping[str, np.ndarray]) -> list[list[Any]]:
    return [[name, list(value.shape)] for name, value in weights.items()]


def _layers(config: Mapping[str, Any], kind: str) -> list[dict[str, Any]]:
    return [own["config"] for own in config["config"]["layers"] if own["class_name"] == kind]


def _config_of(path: Path, extractor: FeatureExtractor) -> dict[str, Any] | None:
    """Return the config of the file, if all before its head is `extractor`."""
    with (
        suppress(OSError, zipfile.BadZipFile, LookupError, ValueError),
        zipfile.ZipFile(path) as file,
    ):
        config = json.loads(file.read(CONFIG))
        if _layers(config, "KernelHead")[-1]["body"] == extractor.digest:
            return dict(config)
    return None


def _build(
    path: Path,
    extractor: FeatureExtractor,
    weights: Mapping[str, np.ndarray],
    metadata: ModelMetadata,
) -> None:
    from rsseg_tf.models.layers.kernel_head import KernelHead
    from rsseg_tf.models.taught import taught_model
    from rsseg_tf.saved.keras_file import load_model, metadata_alone, write_model

    start = load_model(extractor.base.engine.path) if extractor.base else metadata_alone(metadata)
    start.get_layer("normalise").card = metadata.model_dump_json()
    head = KernelHead(extractor.patch, _shapes(weights), extractor.digest, dtype="float32")
    encoder, corrects = (
        extractor.encoder.network if extractor.encoder else None,
        extractor.base is not None,
    )
    model = taught_model(
        start, corrects, encoder, extractor.colours(), metadata.stride, head, weights
    )
    write_model(model, path)


def _copy(
    path: Path,
    earlier: Path,
    config: dict[str, Any],
    weights: Mapping[str, np.ndarray],
    metadata: ModelMetadata,
) -> None:
    heads = _layers(config, "KernelHead")
    heads[-1]["shapes"] = _shapes(weights)
    _layers(config, "Normalise")[0]["card"] = metadata.model_dump_json()
    # Keras names a layer's group after its class, and numbers those after the first.
    group = "kernel_head" + (f"_{len(heads) - 1}" if len(heads) > 1 else "")
    with atomic(path) as draft, zipfile.ZipFile(earlier) as old, zipfile.ZipFile(draft, "w") as new:
        before, after = old.extract(WEIGHTS, draft.parent), draft.with_name("weights")
        with h5py.File(before) as source, h5py.File(after, "w") as sink:
            for name in [
                *(n for n in source if n != "layers"),
                *(f"layers/{n}" for n in source["layers"]),
            ]:
                if name != f"layers/{group}":
                    source.copy(name, sink, name)
            values = sink.create_group(own := f"layers/{group}/vars")
            values.attrs.update(source[own].attrs)
            for number, value in enumerate(weights.values()):
                values[str(number)] = value
        for name in old.namelist():
            if name == WEIGHTS:
                new.write(after, name)
            else:
                new.writestr(name, json.dumps(config) if name == CONFIG else old.read(name))
