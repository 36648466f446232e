"""DINOv2 (Oquab et al., 2023): a vision transformer that has learnt without labels."""

from collections.abc import Sequence
from typing import NamedTuple

from rsseg_tf.errors import InputError
from rsseg_tf.models.layers.blocks import Tensor
from rsseg_tf.models.layers.transformer import PatchTokens, TokenGrid, TokenNorm, TransformerBlock


class Variant(NamedTuple):
    width: int
    blocks: int


SIZES = {
    "dinov2_small": Variant(384, 12),
    "dinov2_base": Variant(768, 12),
    "dinov2_large": Variant(1024, 24),
}
PATCH, TABLE = 14, 37  # as published: the pixels of a patch, and the patches of an image's side


def dinov2(x: Tensor, name: str, taps: Sequence[int], patch: int = PATCH) -> tuple[Tensor, Tensor]:
    """Return the normalised tokens after the blocks `taps`, joined, and their grid of patches.

    The class token comes first, and is not in the grid. Blocks after the last tap are left out.
    """
    width, blocks = SIZES[name]
    if not taps or not all(1 <= tap <= blocks for tap in taps):
        raise InputError(f"taps must be blocks of {name}, from 1 to {blocks}; got {list(taps)}")
    after = [PatchTokens(width, patch, TABLE, name="dino_patches")(x)]
    for block in range(1, max(taps) + 1):
        after.append(TransformerBlock(name=f"dino_block{block}")(after[-1]))
    tokens = TokenNorm(name="dino_norm")([after[tap] for tap in taps])
    return tokens, TokenGrid(patch, name="dino_grid")([tokens, x])
