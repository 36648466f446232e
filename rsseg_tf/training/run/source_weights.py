"""Starting from a trained model whose classes or bands may differ."""

import keras
import numpy as np
from keras import layers

from rsseg_tf.errors import InputError, listing
from rsseg_tf.models.layers.convolution import GainConv2D
from rsseg_tf.models.layers.inputs import Channels, SizeCheck
from rsseg_tf.saved.files import model_file, read_keras_metadata
from rsseg_tf.saved.keras_file import load_model
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.training.recipe import OWN_NETWORKS


def transfer_weights(network: keras.Model, metadata: ModelMetadata, source: str) -> None:
    """Copy the source's weights into `network`, matching bands and classes by name."""
    old_metadata = read_keras_metadata(model_file(source))
    old_layers = _layers_of(source)
    old_classes, classes = old_metadata.learnt_names, metadata.learnt_names
    fresh = []
    for layer in (layer for layer in network.layers if layer.weights):
        old = old_layers.get(layer.name)
        values, start = old.get_weights() if old else [], layer.get_weights()
        if values and isinstance(layer, GainConv2D):
            values += start[len(values) :]  # from a plain convolution, the gain stays 1
        if values and (bands := _bands_into(layer, metadata)):
            values[0] = _for_bands(values[0], _bands_into(old, old_metadata), bands, metadata)
        if values and classes != old_classes:
            if isinstance(layer, layers.Conv2DTranspose) and layer.filters == len(classes):
                values = []
            elif isinstance(
                getattr(layer, "kernel_initializer", None), keras.initializers.RandomNormal
            ):
                pairs = zip(values[:2], start[:2], strict=True)
                values[:2] = [_for_classes(a, b, old_classes, classes) for a, b in pairs]
        if [value.shape for value in values] == [value.shape for value in start]:
            layer.set_weights(values)
        elif len(values) == len(start) and layer._flatten_layers(include_self=False):
            # The user's own, which holds other layers: those that fit are kept.
            pairs = zip(values, start, strict=True)
            layer.set_weights([a if a.shape == b.shape else b for a, b in pairs])
            fresh.append(f"parts of {layer.name}")
        else:
            fresh.append(layer.name)
    if len(fresh) > max(2, len(old_layers) / 4):  # the first and the last may always differ
        raise InputError(
            f"{source}: is not the {metadata.model} that its options describe, "
            "so it cannot be fine-tuned"
        )
    old_names = [channel.name for channel in old_metadata.channels]
    note(
        f"fine-tuning {source}; new classes: "
        f"{listing(c for c in classes if c not in old_classes)}; "
        f"new inputs: {listing(c.name for c in metadata.channels if c.name not in old_names)}; "
        f"layers that start afresh: {listing(fresh)}"
    )


def initialise_from_teacher(network: keras.Model, teacher: InputPath) -> None:
    """Give a student those of its teacher's trained layers that it has too."""
    if teacher.suffix != ".keras" or read_keras_metadata(teacher).model not in OWN_NETWORKS:
        return
    theirs = _layers_of(teacher)
    for layer in (layer for layer in network.layers if layer.trainable_weights):
        values = theirs[layer.name].get_weights() if layer.name in theirs else []
        fits = [value.shape for value in values] == [weight.shape for weight in layer.weights]
        if fits and not layer.name.startswith("adapt"):  # which read other features
            layer.set_weights(values)


def _layers_of(model: StrPath) -> dict[str, keras.Layer]:
    inner = next(layer for layer in load_model(model).layers if isinstance(layer, keras.Model))
    return {layer.name: layer for layer in inner.layers}


def _bands_into(layer: keras.Layer, metadata: ModelMetadata) -> list[str]:
    """Return the input channels that a first convolution sees; nothing for any other layer."""
    if not isinstance(layer, layers.Conv2D):
        return []
    before = layer.input._keras_history.operation
    while isinstance(before, layers.ZeroPadding2D | layers.AveragePooling2D):
        before = before.input._keras_history.operation
    names = [channel.name for channel in metadata.channels]
    if isinstance(before, Channels):
        return [names[index] for index in before.picks]
    return names if isinstance(before, SizeCheck) else []


def _for_bands(
    kernel: np.ndarray, old: list[str], new: list[str], metadata: ModelMetadata
) -> np.ndarray:
    """Keep each known band's filters. New bands start at zero, unless no image band is known."""
    result = np.zeros((*kernel.shape[:2], len(new), kernel.shape[3]), np.float32)
    for index, name in enumerate(new):
        own = [position for position, known in enumerate(old) if known == name]
        result[:, :, index] = kernel[:, :, own].sum(2) / new.count(name)
    image = [index for index, name in enumerate(new) if name in metadata.band_names]
    if image and not any(new[index] in old for index in image):
        # Share out the response to brightness, which any sensor has.
        spectral = [index for index, name in enumerate(old) if name not in ("dsm", "ndsm")]
        result[:, :, image] = kernel[:, :, spectral].sum(2, keepdims=True) / len(image)
    return result


def _for_classes(
    old: np.ndarray, start: np.ndarray, known: list[str], classes: list[str]
) -> np.ndarray:
    """Keep each known class's outputs; before a sub-pixel layer there are several for each."""
    result = start.reshape(*start.shape[:-1], -1, len(classes)).copy()
    old = old.reshape(*old.shape[:-1], -1, len(known))
    for index, name in enumerate(classes):
        if name in known and old.shape[:-1] == result.shape[:-1]:
            result[..., index] = old[..., known.index(name)]
    return result.reshape(start.shape)
