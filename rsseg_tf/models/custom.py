"""Anyone's Keras model in the form of ours: flat, of a known stride, and with float32 logits.

It is a copy, made layer by layer as loading a file would make it. So what cannot be saved shows
before any training, and the copy can be made under any strategy.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np

from rsseg_tf.errors import InputError
from rsseg_tf.models.copying import cause_of, copy_onto, graph_of, in_order
from rsseg_tf.models.graph_builder import Size
from rsseg_tf.models.heads import MultiHeadModel
from rsseg_tf.models.layers.inputs import SizeCheck, check_size

TRIAL_SIDES = (256, 448, 384)  # multiples of the strides that networks have, such as 32, 14 and 24


def as_network(
    model: Any,
    name: str,
    classes: int,
    channels: int,
    *,
    size: Size = None,
    stride: int | None = None,
    aux_outputs: bool = False,
    verify: bool = False,
    has_builder: bool = False,
) -> keras.Model:
    """Return the copy of `model`. `verify` also runs both, to see that they give like logits."""
    if not isinstance(model, keras.Model):
        raise InputError(f"{name}: expected a keras.Model; got {type(model).__name__}")
    declared = _declared_sides(model, name, channels)
    sides = declared or (size if isinstance(size, tuple) else (size, size))
    refusal = f"{name}: does not take an input of (N, H, W, {channels})"
    with _explained(refusal), warnings.catch_warnings(action="ignore"):
        model(keras.Input((*sides, channels)))  # builds one that is subclassed or Sequential
    stride = stride or (1 if declared else _find_stride(model, name, classes, channels, sides[0]))
    check_size(*sides, stride)
    side = sides[0] or -(-64 // stride) * stride
    if problem := _shape_problem(model, classes, (1, side, sides[1] or side, channels)):
        raise InputError(f"{name}: {problem}")

    image = keras.Input((*sides, channels), name="image", dtype="float32")
    x = SizeCheck(stride, name="size_check", dtype="float32")(image)
    ends = in_order(copy_onto(x, model, name, has_builder))[: None if aux_outputs else 1]
    outputs = [
        keras.layers.Activation("linear", dtype="float32", name=f"aux_{n}" if n else "logits")(end)
        for n, end in enumerate(ends)
    ]
    if len(outputs) > 1:
        network = MultiHeadModel(image, outputs, name=name)
        network.head_weights = getattr(model, "head_weights", network.head_weights)
    else:
        network = keras.Model(image, outputs[0], name=name)
    for key in ("weights_note", "weights_origin"):
        if owner := next((own for own in model._flatten_layers() if hasattr(own, key)), None):
            setattr(network, key, getattr(owner, key))
    if verify:
        _verify(model, network, (1, side, sides[1] or side, channels))
    return network


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the user's layers may fail in any way
        raise InputError(f"{subject} ({cause_of(error)})") from error


def _declared_sides(model: keras.Model, name: str, channels: int) -> tuple[int, int] | None:
    if (graph := graph_of(model)) is None:
        return None
    shape, *others = shapes = [tuple(x.shape) for x in graph.inputs]
    if others or len(shape) != 4 or shape[3] != channels:
        raise InputError(f"{name}: must have one input of (N, H, W, {channels}); got {shapes}")
    return shape[1:3] if None not in shape[1:3] else None


def _shape_problem(model: keras.Model, classes: int, shape: tuple[int, ...]) -> str | None:
    """Return what is wrong with the outputs for an input of `shape`, if anything is."""
    try:
        outputs = in_order(model.compute_output_spec(keras.KerasTensor(shape)))
    except Exception as error:
        return f"does not take an input of {shape} ({cause_of(error)})"
    for number, output in enumerate(outputs):
        found = tuple(output.shape)
        if len(found) == 4 and None in found[1:]:  # which only running it can tell
            found = tuple(in_order(model(np.zeros(shape, np.float32)))[number].shape)
        factor = shape[1] // found[1] if number and len(found) == 4 and found[1] else 1
        if found[1:] != (shape[1] / (factor or 1), shape[2] / (factor or 1), classes):
            what = (
                "a training head, which may be smaller by a whole factor," if number else "logits"
            )
            return (
                f"for an input of {shape} it must return {what} of {(*shape[:3], classes)}, with "
                f"one channel for each class; got {found}"
            )
    return None


def _find_stride(
    model: keras.Model, name: str, classes: int, channels: int, side: int | None
) -> int:
    """Return the least step from a size that works to the next."""

    def problem(side: int) -> str | None:
        return _shape_problem(model, classes, (1, side, side, channels))

    for base in (base for base in TRIAL_SIDES if not problem(base)):
        for step in (step for step in range(1, base + 1) if base % step == 0):
            if not problem(base + step):
                return step
    if side is None:
        raise InputError(f"{name}: {problem(TRIAL_SIDES[0]) or 'takes inputs of one size only'}")
    return 1


def _verify(model: keras.Model, network: keras.Model, shape: tuple[int, ...]) -> None:
    x = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    with _explained(f"{network.name}: does not run on an input of {shape}"):
        expected, copied = (
            [np.asarray(y, np.float32) for y in in_order(own(x, training=False))]
            for own in (model, network)
        )
    ends = [output._keras_history.operation.input for output in network.outputs]
    for y, end in zip(expected, ends, strict=False):
        last = getattr(getattr(end._keras_history.operation, "activation", None), "__name__", "")
        sums_to_1 = y.shape[-1] > 1 and y.min() >= 0 and np.abs(y.sum(-1) - 1).max() < 0.01
        if sums_to_1 or last == "sigmoid":
            raise InputError(
                f"{network.name}: ends in a {'softmax' if sums_to_1 else last}, but must return "
                "logits; remove that activation, as the loss and `predict` apply their own"
            )
    if np.abs(copied[0] - expected[0]).max() > 1e-2 * np.abs(expected[0]).max():
        raise InputError(
            f"{network.name}: gives other logits once it is rebuilt from its config, as it would "
            "be when loaded; have each layer's get_config() return all of its arguments"
        )
