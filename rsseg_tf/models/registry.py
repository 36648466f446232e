"""Every network by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, get_args

import keras
from pydantic import TypeAdapter, ValidationError

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.models.backbones.layouts import layout_of
from rsseg_tf.models.backbones.vgg import FC_WIDTH
from rsseg_tf.models.baselines import bisenet, deeplab, enet, fcn, hsn, icnet, segnet, unet
from rsseg_tf.models.compact import compact_unet
from rsseg_tf.models.dino import dino_unet
from rsseg_tf.models.graph_builder import BuilderOptions, check_choice
from rsseg_tf.models.jiang2020 import subpixel_spp
from rsseg_tf.models.lite import lite_unet
from rsseg_tf.models.pan2018 import fsn
from rsseg_tf.models.wang2018 import aspp_decoder
from rsseg_tf.models.wang2019 import dual_path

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
# The weight of the output and of each training head in the loss, as each network's paper has it.
HEAD_WEIGHTS = {
    "aspp_decoder": (0.5, 0.5),
    "dual_path": (1.0, 0.4, 0.16),
    "compact_unet": (1.0, 0.4),
    "lite_unet": (1.0, 0.4),
    "dino_unet": (1.0, 0.4),
    "icnet": (1.0, 0.4, 0.4),
    "bisenet": (1.0, 1.0, 1.0),
}


def names() -> list[str]:
    """Return the names that `build` takes."""
    return list(BUILDERS)


def _builder(name: str) -> Callable[..., keras.Model]:
    check_choice("model", name, BUILDERS)
    return BUILDERS[name]


def variant_options(name: str) -> dict[str, inspect.Parameter]:
    """Return the arguments that a network has beyond those of every builder."""
    shared = ("num_classes", "in_channels", *BuilderOptions.__annotations__)
    parameters = inspect.signature(_builder(name)).parameters
    return {key: parameter for key, parameter in parameters.items() if key not in shared}


def typed_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a recipe's `model_options` with the types that the network's builder declares."""
    known, options = variant_options(name), {}
    for key, value in given.items():
        if key not in known:
            raise InputError(f"recipe: model_options of {name}: {unknown('key', key, known)}")
        kind = known[key].annotation
        # YAML gives text, which pydantic does not take for a number in a Literal.
        value = next((n for n in get_args(kind) if isinstance(n, int) and str(n) == value), value)
        try:
            options[key] = TypeAdapter(kind).validate_python(value)
        except ValidationError as error:
            message = error.errors()[0]["msg"]
            raise InputError(f"recipe: model_options.{key}: {message}; got {value!r}") from None
    return options


def layout_option(name: str, options: Mapping[str, Any], weights: str | None) -> dict[str, str]:
    """Return the option that builds a network for `weights` before they are at hand.

    It is empty for Keras's layout, which a network has when nothing else is said.
    """
    every = {key: option.default for key, option in variant_options(name).items()} | dict(options)
    if "layout" not in every:
        return {}
    if every["layout"]:
        return {"layout": every["layout"]}
    backbone = every.get("backbone") or every.get("encoder") or "vgg16"
    layout = layout_of(backbone, weights, top=every.get("fc_width") == FC_WIDTH)
    return {} if layout == "keras" else {"layout": layout}


def build(name: str, num_classes: int, in_channels: int = 3, **options: Any) -> keras.Model:
    """Build the network called `name`; `options` are its builder's keyword arguments."""
    builder = _builder(name)
    known = inspect.signature(builder).parameters
    for option in options:
        if option not in known:
            raise InputError(f"{name}: {unknown('option', option, known)}")
    return builder(num_classes, in_channels, **options)
