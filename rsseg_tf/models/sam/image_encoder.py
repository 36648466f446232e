"""SAM 2.1's image encoder: Hiera-T (Ryali et al., 2023), and a feature pyramid as its neck."""

import keras
from keras import ops

from rsseg_tf.models.layers.blocks import Tensor
from rsseg_tf.models.sam.layers import (
    Attention,
    Table,
    dense,
    from_windows,
    gelu,
    norm,
    to_windows,
)

# Each block's width, and the side of its attention windows; None attends to the whole image.
# A block that widens also halves the grid.
BLOCKS = (
    (96, 8),
    (192, 8), (192, 4),
    (384, 4), (384, 14), (384, None), (384, 14), (384, None), (384, 14), (384, None),
    (768, 14), (768, 7),
)  # fmt: skip
HEAD_WIDTH, NECK_WIDTH = 96, 256


def _pooled(x: Tensor) -> Tensor:
    return keras.layers.MaxPooling2D(2)(x)


def _block(x: Tensor, width: int, window: int | None, name: str) -> Tensor:
    """The original pads its windows before it projects them, which gives the padding the biases.

    Here the padding is zeros, and the result the same: softmax ignores the keys' bias, and that of
    the values is part of the last projection's.
    """
    normed, window = norm(x, f"{name}.layer_norm1"), window or x.shape[1]
    queries, step = dense(normed, width, f"{name}.attn.query"), 1
    if width != x.shape[-1]:
        x, queries, step = _pooled(dense(normed, width, f"{name}.proj")), _pooled(queries), 2
    keys, values = (
        to_windows(dense(normed, width, f"{name}.attn.{part}", bias=False), window)
        for part in ("key", "value")
    )
    attended = Attention(width // HEAD_WIDTH)([to_windows(queries, window // step), keys, values])
    x = x + dense(from_windows(attended, x.shape[1]), width, f"{name}.attn.proj")
    hidden = gelu(dense(norm(x, f"{name}.layer_norm2"), 4 * width, f"{name}.mlp.proj_in"))
    return x + dense(hidden, width, f"{name}.mlp.proj_out")


def image_encoder(side: int) -> keras.Model:
    """Map one standardised RGB image to its features at the strides 4, 8 and 16.

    `side` is a multiple of 32. The two finer levels are as narrow as the mask decoder takes them.
    """
    image = keras.Input(batch_shape=(1, side, side, 3), name="image")
    x = keras.layers.Conv2D(96, 7, 4, name="backbone.patch_embed.projection")(
        ops.pad(image, ((0, 0), (3, 3), (3, 3), (0, 0)))
    )
    x, stages = x + Table(x.shape, name="backbone.positions")(x), {}
    for index, (width, window) in enumerate(BLOCKS):
        x = stages[width] = _block(x, width, window, f"backbone.blocks.{index}")
    top = keras.layers.UpSampling2D(2)(dense(stages[768], NECK_WIDTH, "neck.convs.0"))
    levels = [
        dense(stages[96], 32, "neck.stride4"),
        dense(stages[192], 64, "neck.stride8"),
        dense(stages[384], NECK_WIDTH, "neck.convs.1") + top,
    ]
    return keras.Model(image, levels, name="sam_image_encoder")
