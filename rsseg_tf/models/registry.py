"""Every network by name: the built-in ones, and those that users register."""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, get_args

import keras
from pydantic import TypeAdapter, ValidationError

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.models.backbones.layouts import layout_of
from rsseg_tf.models.backbones.vgg import FC_WIDTH
from rsseg_tf.models.baselines import bisenet, deeplab, enet, fcn, hsn, icnet, segnet, unet
from rsseg_tf.models.compact import compact_unet
from rsseg_tf.models.copying import NotStorable
from rsseg_tf.models.custom import as_network
from rsseg_tf.models.dino import dino_unet
from rsseg_tf.models.graph_builder import BuilderOptions
from rsseg_tf.models.heads import HEAD_WEIGHTS as HEAD_WEIGHTS
from rsseg_tf.models.jiang2020 import subpixel_spp
from rsseg_tf.models.layers.blocks import fresh_names
from rsseg_tf.models.lite import lite_unet
from rsseg_tf.models.pan2018 import fsn
from rsseg_tf.models.wang2018 import aspp_decoder
from rsseg_tf.models.wang2019 import dual_path
from rsseg_tf.support.custom_objects import STOCK
from rsseg_tf.support.keywords import with_defaults
from rsseg_tf.support.plugins import check_name, remember_module_of

BUILDERS: dict[str, Callable[..., keras.Model]] = {
    "aspp_decoder": aspp_decoder,
    "subpixel_spp": subpixel_spp,
    "fsn": fsn,
    "dual_path": dual_path,
    "compact_unet": compact_unet,
    "lite_unet": lite_unet,
    "dino_unet": dino_unet,
    "fcn32s": fcn.fcn32s,
    "fcn8s": fcn.fcn8s,
    "unet": unet.unet,
    "segnet": segnet.segnet,
    "hsn": hsn.hsn,
    "deeplab_v3": deeplab.deeplab_v3,
    "deeplab_v3plus": deeplab.deeplab_v3plus,
    "enet": enet.enet,
    "icnet": icnet.icnet,
    "bisenet": bisenet.bisenet,
}
BUILT = "keras_model"  # the name in a recipe of a model that was passed to `train`
TAKEN = (*BUILDERS, BUILT, "taught")
SHARED = tuple(BuilderOptions.__annotations__)
Builder = TypeVar("Builder", bound=Callable[..., keras.Model])


class Registration(NamedTuple):
    builder: Callable[..., keras.Model]
    stride: int | None = None
    head_weights: Sequence[float] | None = None


REGISTERED: dict[str, Registration] = {}


@keras.saving.register_keras_serializable("rsseg_tf")
class RegisteredNetwork(keras.Model):
    """A model that is stored as the call of its builder, since Keras has no config for it.

    That is so for one with a Lambda, and for a subclassed one without `get_config`.
    """

    def __init__(
        self, builder: str, arguments: list[int], options: dict[str, Any], **kwargs: Any
    ) -> None:
        kwargs.pop("own_layers", None)
        super().__init__(**kwargs | {"dtype": "float32"})
        self.model = REGISTERED[builder].builder(*arguments, **options)
        # In a function, as Keras would take over a list or a dictionary that is an attribute.
        self._made_by = lambda: {"builder": builder, "arguments": arguments, "options": options}

    def build(self, shape: tuple[int | None, ...]) -> None:
        self.model(keras.Input(shape[1:]))

    def call(self, x: Any, training: bool | None = None) -> Any:
        return self.model(x, training=training)

    def compute_output_spec(self, x: Any, training: bool | None = None) -> Any:
        return self.model.compute_output_spec(x)

    def get_config(self) -> dict[str, Any]:
        """`own_layers` is there to be named to a user who lacks the plugin."""
        kinds = {type(layer) for layer in self.model._flatten_layers()}
        own = sorted(k.__name__ for k in kinds if k.__module__.split(".")[0] not in STOCK)
        return {"name": self.name, "own_layers": own, **self._made_by()}


def register(
    name: str, *, stride: int | None = None, head_weights: Sequence[float] | None = None
) -> Callable[[Builder], Builder]:
    """Return a decorator that makes a builder known to `build`, `train` and recipes as `name`.

    The builder takes `num_classes` and `in_channels`, and returns a Keras model from (N, H, W, C)
    to logits, or to [logits, *training heads]. It gets the options that all builders share only if
    it declares them, and its other keywords are a recipe's `model_options`.

    `stride`, which the input's sides must be multiples of, is otherwise found by trial.
    `head_weights` are those of the outputs in the loss: by default 1, and 0.4 for each head.
    """
    check_name("network", name, TAKEN)

    def decorate(builder: Builder) -> Builder:
        REGISTERED[name] = Registration(builder, stride, head_weights)
        remember_module_of(builder)
        return builder

    return decorate


@contextmanager
def registered_model(model: keras.Model) -> Iterator[str]:
    """Let a built model stand for a builder meanwhile, and yield its name."""
    REGISTERED[BUILT] = Registration(lambda num_classes, in_channels: model)
    try:
        yield BUILT
    finally:
        del REGISTERED[BUILT]


def names() -> list[str]:
    """Return the names that `build` takes: the built-in ones, and then those registered."""
    return [*BUILDERS, *REGISTERED]


def is_registered(name: str) -> bool:
    return name in REGISTERED


def _parameters(name: str) -> Mapping[str, inspect.Parameter]:
    if name == BUILT and name not in REGISTERED:
        raise InputError(f"{BUILT}: was given as a Keras model; pass it again as train(model=)")
    if name not in names():
        raise InputError(
            f"{unknown('model', name, names())}. Your own needs --plugin FILE, or in Python its "
            "import"
        )
    builder = BUILDERS.get(name) or REGISTERED[name].builder
    try:
        return inspect.signature(builder, eval_str=True).parameters
    except NameError:  # an annotation that is imported for type checkers only
        return inspect.signature(builder).parameters


def declares(name: str, option: str) -> bool:
    """Whether a builder has one of the shared options by name."""
    return option in _parameters(name)


def takes(name: str, option: str) -> bool:
    """The `**kwargs` of a class are Keras's, and not the shared options."""
    takes_any = any(own.kind is own.VAR_KEYWORD for own in _parameters(name).values())
    return declares(name, option) or (takes_any and not inspect.isclass(REGISTERED[name].builder))


def variant_options(name: str) -> dict[str, inspect.Parameter]:
    """Return the arguments that a network has beyond those of every builder."""
    return {
        key: own
        for key, own in list(_parameters(name).items())[2:]
        if key not in SHARED and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
    }


def typed_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a recipe's `model_options` with the types that the network's builder declares."""
    known, options = variant_options(name), {}
    for key, value in given.items():
        if key not in known:
            raise InputError(f"recipe: model_options of {name}: {unknown('key', key, known)}")
        kind = known[key].annotation
        if kind in (inspect.Parameter.empty, Any) or isinstance(kind, str):
            options[key] = value if isinstance(known[key].default, str) else _untyped(value)
            continue
        # YAML gives text, which pydantic does not take for a number in a Literal.
        value = next((n for n in get_args(kind) if isinstance(n, int) and str(n) == value), value)
        try:
            options[key] = TypeAdapter(kind).validate_python(value)
        except ValidationError as error:
            message = error.errors()[0]["msg"]
            raise InputError(f"recipe: model_options.{key}: {message}; got {value!r}") from None
    return options


def _untyped(value: Any) -> Any:
    """Read a recipe's text as the number or the truth value that it spells, if it does."""
    if isinstance(value, list | tuple):
        return tuple(map(_untyped, value))
    with suppress(ValueError, AttributeError):
        return None if value.lower() == "none" else json.loads(value.lower())
    return value


def layout_option(name: str, options: Mapping[str, Any], weights: str | None) -> dict[str, str]:
    """Return the option that builds a network for `weights` before they are at hand.

    It is empty for Keras's layout, which a network has when nothing else is said.
    """
    every = {key: option.default for key, option in variant_options(name).items()} | dict(options)
    if "layout" not in every or name in REGISTERED:
        return {}
    if every["layout"]:
        return {"layout": every["layout"]}
    backbone = every.get("backbone") or every.get("encoder") or "vgg16"
    layout = layout_of(backbone, weights, top=every.get("fc_width") == FC_WIDTH)
    return {} if layout == "keras" else {"layout": layout}


def build(name: str, num_classes: int, in_channels: int = 3, **options: Any) -> keras.Model:
    """Build the network called `name`; `options` are its builder's keyword arguments."""
    known = [*list(_parameters(name))[:2], *variant_options(name), *SHARED]
    for option in options:
        if option not in known:
            raise InputError(f"{name}: {unknown('option', option, known)}")
    if name in BUILDERS:
        return BUILDERS[name](num_classes, in_channels, **options)
    return build_registered(name, num_classes, in_channels, options)


@fresh_names()
def build_registered(
    name: str, num_classes: int, in_channels: int, options: Mapping[str, Any], verify: bool = False
) -> keras.Model:
    """With or without its heads, the builder is asked for them, so that both are one network."""
    builder, stride, head_weights = REGISTERED[name]
    shared = with_defaults(BuilderOptions, options)
    given = {k: v for k, v in {**shared, "aux_outputs": True}.items() if takes(name, k)}
    given |= {key: value for key, value in options.items() if key not in SHARED}
    counts = {"num_classes": num_classes, "in_channels": in_channels}
    by_name = all(declares(name, key) for key in counts)
    arguments, given = ((), counts | given) if by_name else (counts.values(), given)
    try:
        inspect.signature(builder).bind(*arguments, **given)
    except TypeError as error:
        raise InputError(
            f"{name}: its builder gets num_classes, in_channels and `model_options`: {error}"
        ) from None
    adapted = partial(
        as_network, name=name, classes=num_classes, channels=in_channels, size=shared["size"],
        stride=stride, aux_outputs=shared["aux_outputs"], verify=verify, has_builder=name != BUILT,
    )  # fmt: skip
    try:
        network = adapted(builder(*arguments, **given))
    except NotStorable:
        if name == BUILT:
            raise
        network = adapted(RegisteredNetwork(name, list(arguments), given))
    if head_weights and len(network.outputs) > 1:
        network.head_weights = tuple(head_weights)
    return network
