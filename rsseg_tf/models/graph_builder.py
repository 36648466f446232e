"""What every builder shares: its checked input, pretrained weights and float32 outputs."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypedDict, Unpack, get_args

import keras
import numpy as np

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.models.backbones.gains import COLOUR_SPREAD, balance
from rsseg_tf.models.backbones.layouts import WITH_WEIGHTS, Layout, layout_of, preprocessing
from rsseg_tf.models.backbones.pretrained import load_backbone
from rsseg_tf.models.heads import MultiHeadModel
from rsseg_tf.models.layers.blocks import Tensor
from rsseg_tf.models.layers.inputs import Channels, SizeCheck, check_size
from rsseg_tf.support.keywords import Default, with_defaults

Size: TypeAlias = int | tuple[int, int] | None
Weights: TypeAlias = str | Path | None
Rgb: TypeAlias = tuple[int, int, int] | None

# As `weights`: build the network as for pretrained weights, which the caller then supplies.
DEFERRED = "<deferred>"
PREPROCESSING = "imagenet_preprocessing"


class BuilderOptions(TypedDict, total=False):
    """The keywords of every builder, which `rsseg_tf.models` describes."""

    height_channels: Annotated[int, Default(0)]
    size: Size
    aux_outputs: Annotated[bool, Default(False)]
    weights: Weights
    rgb_channels: Rgb


class BackboneOptions(BuilderOptions, total=False):
    """Those of a network whose backbone is published in two layouts."""

    layout: Layout | None


def check_choice(argument: str, value: str, options: Iterable[str]) -> None:
    """Refuse a variant that does not exist."""
    if value not in options:
        raise InputError(unknown(argument, value, options))


def stride_of(model: keras.Model) -> int:
    """Return the number that the height and width of a model's input must be multiples of."""
    for layer in model.layers:
        if isinstance(layer, SizeCheck):
            return int(layer.stride)
        if isinstance(layer, keras.Model):
            return stride_of(layer)
    return 1


class _Reached(Exception):
    """Ends a forward pass at the layer that is looked for."""


def rgb_channels_of(model: keras.Model, in_channels: int | None = None) -> Rgb:
    """Return the input channels that an encoder in `model` takes as red, green and blue, 0 to 255.

    Each channel is given its own value and followed to the encoder, so the model may be nested,
    subclassed or sliced. None says that it has no encoder, or that it scales the colours itself.
    `in_channels` is needed for a subclassed model.
    """
    entrances = [layer for layer in model._flatten_layers() if PREPROCESSING in layer.name]
    if not entrances:
        return None
    shape: Any = getattr(model, "input_shape", (None, None, None, in_channels))
    _, *sides, count = shape
    marks = [1000 + channel**2 for channel in range(count)]
    image = np.full((1, *(side or 64 for side in sides), count), marks, np.float32)
    for layer in entrances:
        seen: list[float] = []

        def look(x: Tensor, seen: list[float] = seen) -> Tensor:
            seen.extend(np.asarray(x)[0, 0, 0])
            raise _Reached

        layer.call = look
        try:
            with suppress(_Reached):
                model(image)
        finally:
            del layer.call
        colours = [seen[index] for index in layer.picks[:3]] if seen else []
        if colours and set(colours) <= set(marks):
            caffe = preprocessing("vgg16", "keras")
            red, green, blue = caffe.order if tuple(layer.mean[:3]) == caffe.mean else (0, 1, 2)
            return (
                marks.index(colours[red]),
                marks.index(colours[green]),
                marks.index(colours[blue]),
            )
    return None


def _layout(backbone: str, weights: Weights, asked: Layout | None, top: bool) -> Layout:
    needed = layout_of(backbone, weights, top)
    if asked is None:
        return needed
    check_choice("layout", asked, get_args(Layout))
    # ResNet-18 has no bottlenecks, so its layouts differ only where it is dilated.
    if weights is not None and asked != needed and backbone != "resnet18":
        raise InputError(
            f"{weights}: these weights of {backbone} need layout='{needed}'; got layout='{asked}'"
        )
    return asked


class GraphBuilder:
    """The two ends of a network under construction."""

    def __init__(
        self, num_classes: int, in_channels: int, stride: int, **options: Unpack[BackboneOptions]
    ) -> None:
        self._options = options = with_defaults(BackboneOptions, options)
        height_channels, size = options["height_channels"], options["size"]
        if num_classes < 1:
            raise InputError(f"num_classes must be at least 1; got {num_classes}")
        if not 0 <= height_channels < in_channels:
            raise InputError(
                "in_channels counts the image bands, at least one, plus height_channels; "
                f"got in_channels={in_channels} and height_channels={height_channels}"
            )
        height, width = size if isinstance(size, Sequence) else (size, size)
        check_size(height, width, stride)
        self.num_classes, self.aux_outputs = num_classes, options["aux_outputs"]
        self.is_pretrained = options["weights"] is not None
        self.channels, self.bands = in_channels, in_channels - height_channels
        self.input = keras.Input((height, width, in_channels), name="image", dtype="float32")
        self.x = SizeCheck(stride, name="size_check", dtype="float32")(self.input)
        self._pretrained: tuple[str, str | Path, Sequence[int]] | None = None
        self.layout: Layout = "keras"

    def pick(self, channels: Iterable[int], name: str) -> Tensor:
        """Return some of the input's channels."""
        picks = list(channels)
        if len(picks) == self.channels:
            return self.x
        return Channels(picks, [0] * len(picks), [1] * len(picks), name=name)(self.x)

    def backbone_input(
        self, backbone: str, *, with_height: bool = True, top: bool = False
    ) -> Tensor:
        """Return the input as `backbone` takes it, and have `to_model` load its weights.

        From here on, `self.layout` is the layout that the backbone must have. `top` says that the
        network also has VGG16's fully connected layers.
        """
        weights, layout = self._options["weights"], self._options["layout"]
        self.layout = _layout(backbone, None if weights == DEFERRED else weights, layout, top)
        channels = range(self.channels if with_height else self.bands)
        if weights is None:
            return self.pick(channels, "bands")
        if backbone not in WITH_WEIGHTS:
            raise InputError(
                f"no pretrained weights are published for {backbone}; "
                "train it from scratch (--set pretrained=none)"
            )
        rgb = self._options["rgb_channels"] or ((0, 1, 2) if self.bands >= 3 else (0, 0, 0))
        if len(rgb) != 3 or not all(0 <= index < self.bands for index in rgb):
            raise InputError(f"rgb_channels must be three of the {self.bands} bands; got {rgb}")
        if weights != DEFERRED:
            self._pretrained = (backbone, weights, rgb)
        expected = preprocessing(backbone, self.layout)
        rest = [index for index in channels if index not in rgb]
        return Channels(
            [rgb[index] for index in expected.order] + rest,
            [*expected.mean] + [0] * len(rest),
            # Further bands arrive standardised; give them the spread that the colours have.
            [*expected.std] + [expected.std[0] / COLOUR_SPREAD] * len(rest),
            name=PREPROCESSING,
            dtype="float32",
        )(self.x)

    def to_model(self, name: str, logits: Tensor, heads: Sequence[Tensor] = ()) -> keras.Model:
        """Return the model. Its outputs are float32 under any mixed-precision policy."""
        names = ["logits", *(f"aux_{number + 1}" for number in range(len(heads)))]
        outputs = [
            keras.layers.Activation("linear", dtype="float32", name=own)(x)
            for own, x in zip(names, [logits, *heads], strict=True)
        ]
        if heads:
            return self.load_pretrained(MultiHeadModel(self.input, outputs, name=name))
        return self.load_pretrained(keras.Model(self.input, outputs[0], name=name))

    def load_pretrained(self, model: keras.Model) -> keras.Model:
        """Load the weights of the backbone that `backbone_input` was given."""
        if self._pretrained:
            backbone, weights, rgb = self._pretrained
            balance(model, rgb, loaded=load_backbone(model, backbone, weights))
            # A model that is built on an encoder's tensors has its layers, but not the encoder.
            model.get_layer(PREPROCESSING).weights_origin = model.weights_origin
        return model
