"""The classes that a Keras config names beyond Keras's and ours. None is ever imported for it."""

import inspect
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from rsseg_tf.errors import InputError
from rsseg_tf.support.plugins import remember_module_of
from rsseg_tf.support.startup import load_tensorflow

Entry = dict[str, Any]
RUN_CODE = ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper")
STOCK = ("keras", "rsseg_tf")


def serialized_objects(node: Any) -> Iterator[Entry]:
    """Yield every serialized object in a Keras config."""
    if isinstance(node, dict) and "class_name" in node:
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from serialized_objects(child)


def custom_objects(entries: Sequence[Entry], source: object) -> dict[str, Any]:
    """Return Keras's `custom_objects` for `entries`, from what this process has defined."""
    found: dict[str, Any] = {}
    for entry in entries:
        kind, module = str(entry["class_name"]), str(entry.get("module") or "keras")
        if kind in RUN_CODE:
            raise InputError(
                f"{source}: holds a {kind} that could run code from a model file, which is never "
                "done; write it with keras.ops, or as a subclass of keras.layers.Layer"
            )
        name = str(entry.get("config" if kind == "function" else "registered_name"))
        if module.split(".")[0] not in STOCK and name not in found:
            found[name] = _defined(kind, name, module, source)
    return found


def _defined(kind: str, name: str, module: str, source: object) -> Any:
    load_tensorflow()
    import keras

    own = keras.saving.get_registered_object(name)
    if own is None and kind == "function":
        raise InputError(
            f"{source}: needs the function {name}; decorate it with "
            "@keras.saving.register_keras_serializable(), and load its file with --plugin FILE"
        )
    if (own := own or _class_called(kind, module)) is None:
        origin = "a script or notebook" if module == "__main__" else f"the module {module}"
        raise InputError(
            f"{source}: needs the layer {kind} from {origin}. Nothing is imported for a model "
            "file, as that could run code; pass --plugin FILE, or in Python import it first"
        )
    remember_module_of(own)
    return own if kind == "function" or _takes_any_keyword(own) else _WithoutKeywords(own)


def _class_called(name: str, module: str) -> type | None:
    """Of several, that of `module` comes first, and then the one that was defined last."""
    import keras

    bases = keras.Operation, keras.Initializer, keras.Regularizer, keras.constraints.Constraint
    named = [
        own
        for base in bases
        for own in _subclasses(base)
        if own.__name__ == name and own.__module__.split(".")[0] not in STOCK
    ]

    def rank(own: type) -> tuple[bool, bool]:
        return own.__module__ == module, getattr(sys.modules.get(own.__module__), name, 0) is own

    return max(reversed(named), key=rank, default=None)


def _subclasses(base: Any) -> Iterator[type]:
    for own in base.__subclasses__():
        yield own
        yield from _subclasses(own)


def _takes_any_keyword(own: Any) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(own.__init__).parameters.values())


class _WithoutKeywords:
    """Stands for a class that lacks `**kwargs`, though Keras stores three of them for any layer."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def from_config(self, config: dict[str, Any]) -> Any:
        unknown = {"name", "trainable", "dtype"} - {
            *inspect.signature(self._own.__init__).parameters
        }
        return self._own.from_config({k: v for k, v in config.items() if k not in unknown})
