"""Building the network that a recipe or a model's metadata describes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rsseg_tf import models  # before Keras, as it loads TensorFlow quietly

# isort: split
import keras

from rsseg_tf.errors import InputError
from rsseg_tf.losses import check_function
from rsseg_tf.models import registry
from rsseg_tf.models.graph_builder import DEFERRED, Rgb, Weights, rgb_channels_of
from rsseg_tf.models.heads import HEAD_WEIGHTS, head_weights_of
from rsseg_tf.models.layers.inputs import check_size
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.training.recipe import Recipe


class ChosenNetwork(NamedTuple):
    """A recipe's network without its heads and weights, and what building it has decided."""

    recipe: Recipe
    network: keras.Model
    options: dict[str, Any]
    head_weights: list[float]
    rgb: Rgb  # the channels that it takes as 0 to 255

    @property
    def recipe_keys(self) -> dict[str, Any]:
        return {"model_options": self.options, "loss.head_weights": self.head_weights}

    @property
    def metadata_fields(self) -> dict[str, Any]:
        return {
            "model": self.recipe.model,
            "model_options": self.options,
            "rgb_channels": self.rgb,
            "stride": models.stride_of(self.network),
            "fixed_size": self.network.input_shape[1] is not None,
        }


def build_network(
    metadata: ModelMetadata,
    weights: Weights = None,
    aux_outputs: bool = False,
    size: int | None = None,
) -> keras.Model:
    """Build the network that the metadata describes."""
    shared: dict[str, Any] = {
        "height_channels": len(metadata.heights),
        "aux_outputs": aux_outputs,
        "size": metadata.tile if metadata.fixed_size else size,
        "weights": weights or (DEFERRED if metadata.rgb_channels else None),
        "rgb_channels": metadata.rgb_channels,
    }
    if registry.is_registered(metadata.model):
        shared |= {"weights": None, "rgb_channels": colour_channels(metadata.band_names)}
    return models.build(
        metadata.model,
        len(metadata.learnt_names),
        len(metadata.channels),
        **shared | metadata.model_options,
    )


def choose_network(
    recipe: Recipe,
    classes: int,
    bands: Sequence[str],
    heights: int,
    begun: Recipe | None,
    source: ModelMetadata | None = None,
) -> ChosenNetwork:
    """Build and check a recipe's network. `source` is the model that is fine-tuned."""
    check_function(recipe.loss.function)
    shared: dict[str, Any] = {"height_channels": heights, "rgb_channels": colour_channels(bands)}
    if registry.is_registered(recipe.model):
        chosen = _registered(recipe, classes, len(bands) + heights, shared)
    else:
        pretrained = bool(recipe.pretrained or (source and source.rgb_channels))
        options = _model_options(recipe, pretrained, begun)
        head_weights = _head_weights(recipe, HEAD_WEIGHTS.get(recipe.model, (1.0,)))
        rgb = colour_channels(bands) if pretrained else None
        shared |= {"weights": DEFERRED if pretrained else None, "rgb_channels": rgb}
        network = models.build(recipe.model, classes, len(bands) + heights, **shared, **options)
        chosen = ChosenNetwork(recipe, network, options, head_weights, rgb)
    recipe = chosen.recipe
    sides = {"tile": recipe.tile, "bank.crop": recipe.crop, "predict.window": recipe.predict.window}
    for key, side in sides.items():
        try:
            check_size(side, side, models.stride_of(chosen.network))
        except InputError as error:
            raise InputError(f"recipe: {key}: {error}") from None
    return chosen


def registered_options(recipe: Recipe | ModelMetadata) -> dict[str, Any]:
    """Return the options of a registered builder. Its `weights`, if it takes any, are among them.

    Only the builder knows what they mean for its layers, so each build is given the real ones.
    """
    given = dict(recipe.model_options)
    weights = given.pop("weights", None)
    if isinstance(recipe, Recipe) and not recipe.fine_tune:
        weights = recipe.pretrained
    options = registry.typed_options(recipe.model, given)
    takes_them = weights and registry.takes(recipe.model, "weights")
    return options | ({"weights": weights} if takes_them else {})


def _registered(
    recipe: Recipe, classes: int, channels: int, shared: Mapping[str, Any]
) -> ChosenNetwork:
    name, options = recipe.model, registered_options(recipe)

    def build(size: int | None) -> keras.Model:
        every = {**shared, **options, "aux_outputs": True, "size": size}
        return registry.build_registered(name, classes, channels, every, verify=True)

    try:
        whole = build(None)
    except InputError:  # its layers may need to know the size
        whole = build(recipe.tile)
    network = keras.Model(whole.input, whole.outputs[0], name=name)
    if network.input_shape[1] is not None:
        recipe = _for_one_size(recipe, *network.input_shape[1:3])
    is_given = "weights" in options and registry.declares(name, "weights")
    rgb = rgb_channels_of(network) or (shared["rgb_channels"] if is_given else None)
    # A builder with **options has made use of them only if it has a backbone.
    if recipe.pretrained and not ("weights" in options and rgb):
        note(f"pretrained={recipe.pretrained} is not used, as {name} takes no `weights`")
        recipe = recipe.model_copy(update={"pretrained": None})
        options.pop("weights", None)
    usual = head_weights_of(whole)
    if len(usual) != len(whole.outputs):
        raise InputError(f"{name}: has {len(whole.outputs)} outputs, but head_weights={usual}")
    if len(usual) == 1 and len(recipe.loss.head_weights or ()) > 1:
        note(f"loss.head_weights is not used, as {name} has no training head")
        return ChosenNetwork(recipe, network, options, [1.0], rgb)
    return ChosenNetwork(recipe, network, options, _head_weights(recipe, usual), rgb)


def _for_one_size(recipe: Recipe, height: int, width: int) -> Recipe:
    if height != width or (height != recipe.tile and "tile" not in recipe.auto):
        raise InputError(
            f"{recipe.model}: takes inputs of {height} x {width} only, but the recipe's tile is "
            f"{recipe.tile}; give it keras.Input((None, None, in_channels)), or set `tile`"
        )
    predict = recipe.predict.model_copy(update={"window": None, "margin": None})
    auto = tuple(key for key in recipe.auto if key != "tile")
    bank = recipe.bank and recipe.bank.model_copy(update={"crop": None})
    own = {"tile": height, "auto": auto, "predict": predict, "bank": bank}
    return recipe.model_copy(update=own)


def _model_options(recipe: Recipe, pretrained: bool, begun: Recipe | None) -> dict[str, Any]:
    """Return every option of the network, typed as its builder declares."""
    defaults = {
        name: option.default for name, option in registry.variant_options(recipe.model).items()
    }
    options = defaults | registry.typed_options(recipe.model, recipe.model_options)
    if "stem" in options and options["stem"] is None:
        options["stem"] = "7x7" if pretrained else "deep"
    if begun and "layout" in options:
        options["layout"] = options["layout"] or begun.model_options.get("layout")
    layout = registry.layout_option(recipe.model, options, None if begun else recipe.pretrained)
    return {key: value for key, value in options.items() if key != "layout"} | layout


def _head_weights(recipe: Recipe, usual: Sequence[float]) -> list[float]:
    weights = recipe.loss.head_weights or usual
    if len(weights) not in (1, len(usual)):
        raise InputError(
            f"recipe: loss.head_weights: {recipe.model} has {len(usual)} head(s), so give that "
            f"many weights, or one for a single loss; got {list(weights)}"
        )
    return list(weights)
