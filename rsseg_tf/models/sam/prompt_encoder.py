"""SAM's prompt encoder (Kirillov et al., 2023, appendix A)."""

import keras
from keras import ops

from rsseg_tf.models.layers.blocks import Tensor
from rsseg_tf.models.sam.layers import Table, dense, gelu, norm

WIDTH = 256


def point_tokens(points: Tensor, labels: Tensor) -> Tensor:
    """`points` are (N, K, 2) of x and y, from -1 to 1 across the image.

    Their `labels` are 0 for outside, 1 for inside, and 2 and 3 for the corners of a box.
    """
    angles = dense(points, WIDTH // 2, "frequencies", bias=False)
    kinds = keras.layers.Embedding(4, WIDTH, name="point_embed")(labels)
    return ops.concatenate([ops.sin(angles), ops.cos(angles)], -1) + kinds


def mask_embedding(logits: Tensor, given: Tensor) -> Tensor:
    """Embed the `logits` of an earlier mask if `given` is 1, and the lack of one if it is 0."""
    x = logits
    for number, width in ((1, 4), (2, 16)):
        x = keras.layers.Conv2D(width, 2, 2, name=f"mask_embed.conv{number}")(x)
        x = gelu(norm(x, f"mask_embed.layer_norm{number}"))
    none = Table((1, WIDTH), name="no_mask_embed")(x)
    return (dense(x, WIDTH, "mask_embed.conv3") - none) * given + none
