"""Hashes of what is computed, which tell when a plugin's code has changed."""

from collections.abc import Callable, Iterator
from typing import Any

from rsseg_tf.saved.files import plugin_objects
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.remote.remote_file import InputPath

# Attributes that differ between two traces of the same code.
_ACCIDENTAL = ("seed", "seed2", "token", "shared_name", "config_proto", "debug_name")


def model_digest(path: InputPath) -> str:
    """Return a model file's hash, which also covers the code of any plugin's layers in it."""
    if path.suffix != ".keras" or not plugin_objects(path):
        return content_hash(path)
    from rsseg_tf.saved.keras_file import load_model

    # isort: split
    import tensorflow as tf

    model = load_model(path)
    traced = graph_digest(lambda x: model(x, training=False), tf.TensorSpec(model.input_shape))
    return digest_of(content_hash(path), traced)


def graph_digest(function: Callable[..., Any], *specs: Any) -> str:
    """Return a hash of the operations and constants that `function` traces to.

    Names, comments and the values of weights do not count, and all that it calls does.
    """
    import tensorflow as tf

    traced = tf.function(function, autograph=False).get_concrete_function(*specs)
    return digest_of(list(_operations(traced.graph)))


def _operations(graph: Any) -> Iterator[object]:
    operations = graph.get_operations()
    place = {operation: index for index, operation in enumerate(operations)}
    for operation in operations:
        attributes = {
            key: value.SerializeToString(deterministic=True)
            for key, value in operation.node_def.attr.items()
            if key not in _ACCIDENTAL and key[0] != "_" and not value.func.name
        }
        called = [value.func.name for _, value in sorted(operation.node_def.attr.items())]
        bodies = [list(_operations(graph._get_function(name).graph)) for name in called if name]
        inputs = [(place[x.op], x.value_index) for x in operation.inputs]
        # An assertion's text names the tensors that it checks.
        is_text = operation.type == "Const" and operation.outputs[0].dtype.name == "string"
        yield operation.type, inputs, None if is_text else attributes, bodies
    yield [(place[x.op], x.value_index) for x in graph.outputs]
    yield [x.numpy() for x in graph.external_captures if _is_constant(x)]


def _is_constant(x: Any) -> bool:
    return hasattr(x, "numpy") and x.dtype.is_numpy_compatible
