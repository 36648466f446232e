"""Copying a Keras model layer by layer, as saving and loading it would."""

import inspect
import json
import re
import warnings
from collections import Counter
from typing import Any

import keras
from keras.src.utils.naming import to_snake_case

from rsseg_tf.errors import InputError
from rsseg_tf.models.layers.inputs import SizeCheck
from rsseg_tf.support.custom_objects import custom_objects, serialized_objects


class NotStorable(InputError):
    """A model that its config does not describe, or only by holding code."""


def copy_onto(x: Any, model: keras.Model, name: str, has_builder: bool) -> Any:
    """Return the outputs of a copy of `model` for `x`.

    A subclassed model without a config is followed through its `call`, unless it `has_builder`.
    """
    try:
        return _Copier(name, has_builder).call(model, x)
    except InputError as error:
        raise NotStorable(str(error)) from error
    except Exception as error:  # the user's layers may fail in any way
        raise NotStorable(
            f"{name}: cannot be rebuilt from its config, so it could not be loaded "
            f"({cause_of(error)}); give that class a get_config(), or build the model in a "
            "function under @rsseg_tf.models.register"
        ) from error


def cause_of(error: BaseException) -> str:
    """Keras puts the cause last, behind advice and whole configs, and then lists the arguments."""
    text = re.sub(r"\x1b\[\d+m", "", str(error)).split("Arguments received by")[0]
    return " ".join(re.split(r"(?:encountered|deserialization):", text)[-1].split())[:300]


def in_order(outputs: Any) -> list[Any]:
    return list(outputs.values()) if isinstance(outputs, dict) else keras.tree.flatten(outputs)


def graph_of(model: Any) -> Any:
    """Return the graph of a functional or Sequential model, and None for anything else."""
    graph = model._functional if type(model) is keras.Sequential else model
    is_plain = isinstance(graph, keras.Function) and type(graph).call.__module__.startswith(
        "keras."
    )
    return graph if is_plain else None


def _lacks_config(operation: Any) -> bool:
    """Keras records the arguments of a layer's constructor, but not those of a model's."""
    if not isinstance(operation, keras.Model):
        return False
    own = inspect.signature(operation.__init__).parameters.values()
    has_arguments = any(p.name != "name" and p.kind is not p.VAR_KEYWORD for p in own)
    return has_arguments and type(operation).get_config is keras.Layer.get_config


def _as_functional(model: keras.Model, x: Any) -> keras.Model:
    """Return the graph of a subclassed model's `call`, if that is all there is to it."""
    image = keras.Input(x.shape[1:], dtype=x.dtype)
    modes = [{"training": own} for own in (True, False)] if model._call_has_training_arg else [{}]
    graphs = [keras.Model(image, model.call(image, **mode)) for mode in modes]
    if len({len(graph.operations) for graph in graphs}) > 1:
        raise ValueError(f"{type(model).__name__} does other things in training")
    if {*map(id, model.weights)} - {*map(id, graphs[0].weights)}:
        raise ValueError(f"{type(model).__name__} has weights outside its layers")
    return graphs[0]


class _Copier:
    """Calls copies of a model's layers. Those of a nested functional model join the outer graph."""

    def __init__(self, source: str, has_builder: bool) -> None:
        self._source, self._has_builder, self._copies = source, has_builder, dict[int, Any]()
        self._names = Counter(["image", "size_check", "logits", *(f"aux_{n}" for n in range(16))])

    def call(self, operation: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(operation, SizeCheck):
            return arguments[0]
        graph = graph_of(operation)
        if graph is not None and all(value is None for value in options.values()):
            return graph._run_through_graph(arguments[0], call_fn=self.call)
        is_local = "<locals>" in type(operation).__qualname__  # which no other process could find
        if self._has_builder and (is_local or _lacks_config(operation)):
            raise ValueError(f"only its builder can make a {type(operation).__name__}")
        if _lacks_config(operation):
            (x,) = arguments
            return self.call(_as_functional(operation, x), x)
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
