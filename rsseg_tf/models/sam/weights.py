"""SAM 2.1's .safetensors file, in the form of `transformers`, as values for our layers."""

import re

import keras
import numpy as np

from rsseg_tf.models.layers.transformer import bicubic
from rsseg_tf.models.sam.image_encoder import BLOCKS, image_encoder
from rsseg_tf.models.sam.mask_decoder import mask_decoder
from rsseg_tf.published.catalogue import SAM
from rsseg_tf.published.files import WeightsFile

# The side of the images that it has learnt on. A smaller one gets the positions of the middle of
# such an image, which gives better outlines than squeezing all positions into it.
FRAME = 1024
State = dict[str, np.ndarray]
_PART = re.compile(r"^(vision_encoder|prompt_encoder|mask_decoder)\.")


def pretrained_encoder(file: WeightsFile, side: int) -> keras.Model:
    return _filled(image_encoder(side), file, side)


def pretrained_decoder(file: WeightsFile, side: int) -> keras.Model:
    return _filled(mask_decoder(side), file, side)


def _filled(model: keras.Model, file: WeightsFile, side: int) -> keras.Model:
    state = {_PART.sub("", key): value for key, value in file.tensors().items()}
    file.check_finite(state)
    try:
        state |= _for_encoder(state, side) | _for_decoder(state, side)
        for layer in (own for own in model.layers if own.weights):
            values = [
                state[f"{layer.name}.{part}"] for part in ("weight", "bias")[: len(layer.weights)]
            ]
            if isinstance(layer, keras.layers.Dense):
                values[0] = values[0].reshape(len(values[0]), -1).T
            elif isinstance(layer, keras.layers.Conv2D):
                values[0] = values[0].transpose(2, 3, 1, 0)
            layer.set_weights(values)
    except KeyError as error:
        raise file.other_network(SAM, f"it has no {error.args[0]}") from None
    except ValueError:
        raise file.other_network(SAM, "its tensors have other shapes") from None
    return model


def _for_encoder(state: State, side: int) -> State:
    """Return the tensors that differ from the published ones. Linear steps are joined."""
    spare = (FRAME - side) // 8
    stretch = bicubic(7, FRAME // 4).numpy().astype(float)[spare : spare + side // 4]
    coarse = stretch @ state["backbone.pos_embed"] @ stretch.T
    positions = coarse + np.tile(state["backbone.pos_embed_window"], (side // 32, side // 32))
    own = {
        "backbone.positions.weight": positions.transpose(0, 2, 3, 1),
        "neck.convs.1.bias": state["neck.convs.1.bias"] + state["no_memory_embedding"][0, 0],
    }
    if f"backbone.blocks.{len(BLOCKS)}.attn.qkv.weight" in state:
        raise ValueError("a larger Hiera")
    for name in (f"backbone.blocks.{index}.attn" for index in range(len(BLOCKS))):
        kernels, biases = (np.split(state[f"{name}.qkv.{part}"], 3) for part in ("weight", "bias"))
        for part, kernel in zip(("query", "key", "value"), kernels, strict=True):
            own[f"{name}.{part}.weight"] = kernel
        own[f"{name}.query.bias"] = biases[0]
        moved = state[f"{name}.proj.weight"].astype(float) @ biases[2]
        own[f"{name}.proj.bias"] = state[f"{name}.proj.bias"] + moved
    for stride, first, second in ((4, "neck.convs.3", "conv_s0"), (8, "neck.convs.2", "conv_s1")):
        narrowing = state[f"{second}.weight"][..., 0, 0].astype(float)
        own[f"neck.stride{stride}.weight"] = narrowing @ state[f"{first}.weight"][..., 0, 0]
        own[f"neck.stride{stride}.bias"] = (
            narrowing @ state[f"{first}.bias"] + state[f"{second}.bias"]
        )
    return own


def _for_decoder(state: State, side: int) -> State:
    frequencies = state["shared_embedding.positional_embedding"] * np.float64(
        2 * np.pi * side / FRAME
    )
    centres = (np.arange(side // 16) + 0.5) / (side // 32) - 1
    angles = np.stack(np.meshgrid(centres, centres), -1).reshape(1, -1, 2) @ frequencies
    tokens = ("obj_score_token", "iou_token", "mask_tokens", "not_a_point_embed")
    own = {
        "frequencies.weight": frequencies.T,
        "positions.weight": np.concatenate([np.sin(angles), np.cos(angles)], -1),
        "tokens.weight": np.concatenate([state[f"{name}.weight"] for name in tokens])[None],
    }
    for name in ("upscale_conv1", "upscale_conv2"):
        kernel = state[f"{name}.weight"]
        own[f"{name}.weight"] = kernel.transpose(2, 3, 1, 0).reshape(-1, len(kernel))
        own[f"{name}.bias"] = np.tile(state[f"{name}.bias"], 4)
    return own
