"""Anyone's Keras model in the form of ours: flat, of a known stride, and with float32 logits.

It is a copy, made layer by layer as loading a file would make it. So what cannot be saved shows
before any training, and the copy can be made under any strategy.
"""

import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
from keras.src.utils.naming import to_snake_case

from rsseg_tf.errors import InputError
from rsseg_tf.models.graph_builder import Size
from rsseg_tf.models.heads import MultiHeadModel
from rsseg_tf.models.layers.inputs import SizeCheck, check_size
from rsseg_tf.support.custom_objects import custom_objects, serialized_objects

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
) -> keras.Model:
    """Return the copy of `model`. `verify` also runs both, to see that they give like logits."""
    if not isinstance(model, keras.Model):
        raise InputError(f"{name}: expected a keras.Model; got {type(model).__name__}")
    declared = _declared_sides(model, name, channels)
    sides = declared or (size if isinstance(size, tuple) else (size, size))
    with _explained(f"{name}: does not take an input of (N, H, W, {channels})"):
        model(keras.Input((*sides, channels)))  # builds one that is subclassed or Sequential
    stride = stride or (1 if declared else _find_stride(model, name, classes, channels, sides[0]))
    check_size(*sides, stride)
    side = sides[0] or -(-64 // stride) * stride
    if problem := _shape_problem(model, classes, (1, side, sides[1] or side, channels)):
        raise InputError(f"{name}: {problem}")

    image = keras.Input((*sides, channels), name="image", dtype="float32")
    x = SizeCheck(stride, name="size_check", dtype="float32")(image)
    with _explained(f"{name}: cannot be rebuilt from its config, so it could not be saved"):
        ends = _in_order(_Copier(name).call(model, x))[: None if aux_outputs else 1]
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
        raise InputError(f"{subject} ({_cause(error)})") from error


def _cause(error: BaseException) -> str:
    """Keras puts the cause last, behind advice and whole configs, and then lists the arguments."""
    text = re.sub(r"\x1b\[\d+m", "", str(error)).split("Arguments received by")[0]
    return " ".join(re.split(r"(?:encountered|deserialization):", text)[-1].split())[:300]


def _in_order(outputs: Any) -> list[Any]:
    return list(outputs.values()) if isinstance(outputs, dict) else keras.tree.flatten(outputs)


def _graph_of(model: Any) -> Any:
    """Return the graph of a functional or Sequential model, and None for anything else."""
    graph = model._functional if type(model) is keras.Sequential else model
    is_plain = isinstance(graph, keras.Function) and type(graph).call.__module__.startswith(
        "keras."
    )
    return graph if is_plain else None


def _declared_sides(model: keras.Model, name: str, channels: int) -> tuple[int, int] | None:
    if (graph := _graph_of(model)) is None:
        return None
    shape, *others = shapes = [tuple(x.shape) for x in graph.inputs]
    if others or len(shape) != 4 or shape[3] != channels:
        raise InputError(f"{name}: must have one input of (N, H, W, {channels}); got {shapes}")
    return shape[1:3] if None not in shape[1:3] else None


def _shape_problem(model: keras.Model, classes: int, shape: tuple[int, ...]) -> str | None:
    """Return what is wrong with the outputs for an input of `shape`, if anything is."""
    try:
        outputs = _in_order(model.compute_output_spec(keras.KerasTensor(shape)))
    except Exception as error:
        return f"does not take an input of {shape} ({_cause(error)})"
    for number, output in enumerate(outputs):
        found = tuple(output.shape)
        if len(found) == 4 and None in found[1:]:  # which only running it can tell
            found = tuple(_in_order(model(np.zeros(shape, np.float32)))[number].shape)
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


class _Copier:
    """Calls copies of a model's layers. Those of a nested functional model join the outer graph."""

    def __init__(self, source: str) -> None:
        self._source, self._copies = source, dict[int, Any]()
        self._names = Counter(["image", "size_check", "logits", *(f"aux_{n}" for n in range(16))])

    def call(self, operation: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(operation, SizeCheck):
            return arguments[0]
        graph = _graph_of(operation)
        if graph is not None and all(value is None for value in options.values()):
            return graph._run_through_graph(arguments[0], call_fn=self.call)
        if id(operation) in self._copies:
            return self._copies[id(operation)](*arguments, **options)
        copy = self._copies[id(operation)] = self._copy(operation)
        outputs = copy(*arguments, **options)
        if isinstance(operation, keras.Layer):
            for new, old in zip(copy._flatten_layers(), operation._flatten_layers(), strict=True):
                new.trainable = old.trainable
            for new, old in zip(copy.weights, operation.weights, strict=True):
                new.assign(old.numpy())
                new.trainable = old.trainable
        return outputs

    def _copy(self, operation: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            config = json.loads(json.dumps(keras.saving.serialize_keras_object(operation)))
            config.pop("compile_config", None)
            known = custom_objects(list(serialized_objects(config)), self._source)
            name = self._name_for(operation)
            config["config"] |= {"name": name} if "name" in config["config"] else {}
            copy = keras.saving.deserialize_keras_object(config, known)
        copy.name = name
        return copy

    def _name_for(self, operation: Any) -> str:
        """Keras numbers unnamed layers through a process; here each build names them alike."""
        kind = to_snake_case(type(operation).__name__)
        name = stem = kind if re.fullmatch(rf"{kind}_\d+", operation.name) else operation.name
        while name in self._names:
            name = f"{stem}_{self._names[stem]}"
            self._names[stem] += 1
        self._names[name] += 1
        return name


def _verify(model: keras.Model, network: keras.Model, shape: tuple[int, ...]) -> None:
    x = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    with _explained(f"{network.name}: does not run on an input of {shape}"):
        expected, copied = (
            [np.asarray(y, np.float32) for y in _in_order(own(x, training=False))]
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
