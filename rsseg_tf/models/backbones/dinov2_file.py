"""DINOv2's .safetensors file, in the form of `transformers`, as values for our layers."""

import numpy as np

from rsseg_tf.errors import listing
from rsseg_tf.models.backbones.dinov2 import PATCH, SIZES, TABLE
from rsseg_tf.models.layers.transformer import EPSILON, HEAD_WIDTH, bicubic
from rsseg_tf.published.files import WeightsFile

_CLASS_TOKEN = "embeddings.cls_token"


def read_dinov2(name: str, file: WeightsFile, patch: int = PATCH) -> dict[str, list[np.ndarray]]:
    """Return each layer's values, for patches of `patch` px. Any other network is refused."""
    state, (width, blocks) = file.tensors(), SIZES[name]
    state.pop("embeddings.mask_token", None)  # which only its own training uses
    _check_network(name, file, state)
    file.check_finite(state)

    def take(key: str, *shape: int) -> np.ndarray:
        if key not in state or state[key].shape != shape:
            raise file.other_network(name, f"it has no {key} of the shape {shape}")
        return state.pop(key).astype(np.float32, copy=False)

    def norm(key: str) -> list[np.ndarray]:
        return [take(f"{key}.weight", width), take(f"{key}.bias", width)]

    def dense(key: str, inputs: int, outputs: int, scale: str = "") -> list[np.ndarray]:
        """A LayerScale that follows is folded in."""
        gain = take(f"{scale}.lambda1", outputs) if scale else np.float32(1)
        kernel, bias = take(f"{key}.weight", outputs, inputs).T, take(f"{key}.bias", outputs)
        return [kernel * gain, bias * gain]

    def block(key: str) -> list[np.ndarray]:
        parts = (f"{key}.attention.attention.{part}" for part in ("query", "key", "value"))
        qkv = zip(*(dense(part, width, width) for part in parts), strict=True)
        return [
            *norm(f"{key}.norm1"),
            *(np.concatenate(three, -1) for three in qkv),
            *dense(f"{key}.attention.output.dense", width, width, f"{key}.layer_scale1"),
            *norm(f"{key}.norm2"),
            *dense(f"{key}.mlp.fc1", width, 4 * width),
            *dense(f"{key}.mlp.fc2", 4 * width, width, f"{key}.layer_scale2"),
        ]

    kernel = take("embeddings.patch_embeddings.projection.weight", width, 3, PATCH, PATCH)
    positions = take("embeddings.position_embeddings", 1, 1 + TABLE**2, width)[0]
    # The same as resizing each patch to the published size first.
    resize = bicubic(patch, PATCH).numpy()
    kernel = np.einsum("dcij,iy,jx->yxcd", kernel, resize, resize, optimize=True)
    values = {
        "dino_patches": [
            kernel.reshape(-1, width),
            take("embeddings.patch_embeddings.projection.bias", width),
            take(_CLASS_TOKEN, 1, 1, width)[0, 0] + positions[0],
            positions[1:].reshape(TABLE, -1),
        ],
        **{f"dino_block{n + 1}": block(f"encoder.layer.{n}") for n in range(blocks)},
        "dino_norm": norm("layernorm"),
    }
    if state:
        raise file.other_network(name, f"it also has {listing(sorted(state), 2)}")
    return values


def _check_network(name: str, file: WeightsFile, state: dict[str, np.ndarray]) -> None:
    width = state[_CLASS_TOKEN].size if _CLASS_TOKEN in state else None
    for other, size in SIZES.items():
        if other != name and size.width == width:
            way_out = f"so choose that: --set model_options.encoder={other}"
            raise file.other_network(name, f"it is a {other}, {way_out}")
    # These leave the tensors as they are, and change what is computed.
    usual = {
        "num_attention_heads": SIZES[name].width // HEAD_WIDTH,
        "hidden_act": "gelu",
        "layer_norm_eps": EPSILON,
    }
    config = file.config()
    for key, value in usual.items():
        if config.get(key, value) != value:
            raise file.other_network(name, f"its config.json has the {key} {config[key]}")
