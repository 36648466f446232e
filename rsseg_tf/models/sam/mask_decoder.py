"""SAM 2.1's mask decoder, for many prompts on one image.

The image keeps a batch of one until a prompt has changed it, so that work is done once.
"""

import keras
from keras import ops

from rsseg_tf.models.layers.blocks import Tensor
from rsseg_tf.models.sam.layers import Attention, Table, dense, gelu, norm, to_windows
from rsseg_tf.models.sam.prompt_encoder import WIDTH, mask_embedding, point_tokens

HEADS, MASKS, EPSILON = 8, 4, 1e-5
SCORE, FIRST_MASK, LEARNT = 1, 2, 7  # the tokens: object, score, four masks, and "not a point"


def _attend(queries: Tensor, keys: Tensor, values: Tensor, width: int, name: str) -> Tensor:
    parts = zip((queries, keys, values), "qkv", strict=True)
    projected = [dense(x, width, f"{name}.{part}_proj") for x, part in parts]
    return dense(Attention(HEADS)(projected), WIDTH, f"{name}.o_proj")


def _perceptron(x: Tensor, width: int, name: str) -> Tensor:
    for layer in ("proj_in", "layers.0"):
        x = ops.relu(dense(x, WIDTH, f"{name}.{layer}"))
    return dense(x, width, f"{name}.proj_out")


def _two_way_transformer(prompt: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """The prompt's tokens are also their own positional encoding."""
    x, positions = prompt, Table(image.shape, name="positions")(image)
    for layer in range(2):
        name, placed = f"transformer.layers.{layer}", x + prompt if layer else x
        attended = _attend(placed, placed, x, WIDTH, f"{name}.self_attn")
        x = norm(x + attended if layer else attended, f"{name}.layer_norm1", EPSILON)
        keys = image + positions
        x = x + _attend(x + prompt, keys, image, WIDTH // 2, f"{name}.cross_attn_token_to_image")
        x = norm(x, f"{name}.layer_norm2", EPSILON)
        hidden = ops.relu(dense(x, 8 * WIDTH, f"{name}.mlp.proj_in"))
        x = norm(x + dense(hidden, WIDTH, f"{name}.mlp.proj_out"), f"{name}.layer_norm3", EPSILON)
        attended = _attend(keys, x + prompt, x, WIDTH // 2, f"{name}.cross_attn_image_to_token")
        image = norm(image + attended, f"{name}.layer_norm4", EPSILON)
    name = "transformer.final_attn_token_to_image"
    x = x + _attend(x + prompt, image + positions, image, WIDTH // 2, name)
    return norm(x, "transformer.layer_norm_final_attn", EPSILON), image


def _upscaled(image: Tensor, stride8: Tensor, stride4: Tensor) -> Tensor:
    """Two transposed convolutions, whose 2 x 2 outputs stay together, as moving them is slow."""
    cells = image.shape[1]
    skip8 = ops.reshape(to_windows(stride8, 2), (1, cells, 256))
    skip4 = ops.transpose(
        ops.reshape(to_windows(stride4, 4), (cells, 2, 2, 2, 64)), (0, 1, 3, 2, 4)
    )
    x = ops.reshape(dense(image, 256, "upscale_conv1") + skip8, (-1, 4 * cells, 64))
    x = dense(gelu(norm(x, "upscale_layer_norm")), 128, "upscale_conv2")
    return ops.reshape(gelu(x + ops.reshape(skip4, (1, 4 * cells, 128))), (-1, 16 * cells, 32))


def mask_decoder(side: int) -> keras.Model:
    """Map an image's features and N prompts to (N, 4) masks, and their scores and tokens.

    Masks are logits at stride 4. The first mask is for a prompt that leaves no doubt, and the
    others are alternatives.
    """
    cells = side // 16
    levels = [
        keras.Input(batch_shape=(1, side // stride, side // stride, width), name=f"stride{stride}")
        for stride, width in ((4, 32), (8, 64), (16, WIDTH))
    ]
    points = keras.Input((None, 2), name="points")
    labels = keras.Input((None,), dtype="int32", name="labels")
    earlier = keras.Input(batch_shape=(1, side // 4, side // 4, 1), name="earlier")
    given = keras.Input(batch_shape=(1,), name="given")
    tokens = point_tokens(points, labels)
    learnt = tokens[:, :1] * 0.0 + Table((1, LEARNT, WIDTH), name="tokens")(tokens)
    image = ops.reshape(levels[2] + mask_embedding(earlier, given), (1, cells**2, WIDTH))
    x, image = _two_way_transformer(ops.concatenate([learnt, tokens], 1), image)

    kernels = [
        _perceptron(x[:, at : at + 1], 32, f"output_hypernetworks_mlps.{index}")
        for index, at in enumerate(range(FIRST_MASK, FIRST_MASK + MASKS))
    ]
    features = ops.transpose(_upscaled(image, levels[1], levels[0]), (0, 2, 1))
    nested = ops.reshape(ops.concatenate(kernels, 1) @ features, (-1, cells, cells, 2, 2, 2, 2))
    masks = ops.transpose(nested, (0, 1, 3, 5, 2, 4, 6))
    scores = ops.sigmoid(_perceptron(x[:, SCORE : SCORE + 1], MASKS, "iou_prediction_head"))
    outputs = [
        ops.reshape(masks, (-1, MASKS, 4 * cells, 4 * cells)),
        ops.reshape(scores, (-1, MASKS)),
        x[:, FIRST_MASK : FIRST_MASK + MASKS],
    ]
    return keras.Model([*levels, points, labels, earlier, given], outputs, name="sam_mask_decoder")
