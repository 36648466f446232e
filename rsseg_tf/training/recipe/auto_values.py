"""A recipe's `auto`: the tile, the steps and the precision that suit the data and the machine."""

import math
import os
from collections.abc import Sequence

import numpy as np

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.support.console import note
from rsseg_tf.support.kernels import ONEDNN, processor_has
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.training.recipe.schema import Recipe

LEAST_SHARE = 0.5  # of the recipe's steps, which the optimizer needs on however little data
LONG = 300  # steps, or a minute; a shorter training gains next to nothing from bfloat16


def with_auto_values(recipe: Recipe, scenes: Sequence[CachedScene], stride: int) -> Recipe:
    """Decide the keys that `auto` lists, and say why."""
    choosers = {
        "tile": lambda recipe: choose_tile(recipe, scenes, stride),
        "steps": lambda recipe: choose_steps(recipe, sum(sum(s.class_counts) for s in scenes)),
        "precision": choose_precision,
    }
    for key, choose in choosers.items():
        if key in recipe.auto and (choice := choose(recipe)):
            note(f"{key}: {choice[0]}, as {choice[1]}. To choose another, --set {key}=")
            recipe = recipe.model_copy(update={key: choice[0]})
    return recipe.model_copy(update={"auto": (), "fallback": {}, "counting": {}})


def choose_tile(recipe: Recipe, scenes: Sequence[CachedScene], stride: int) -> tuple[int, str]:
    """What a tile has beyond its scene is padding, which takes time and teaches nothing."""
    sides = np.repeat([min(s.box.shape) for s in scenes], [-(-s.box.area // 4096) for s in scenes])
    side = int(np.median(sides))
    tile = min(recipe.tile, max(2, -(-side // stride)) * stride)
    return tile, f"a usual scene is {side:,} px wide"


def choose_steps(recipe: Recipe, labelled: int) -> tuple[int, str] | None:
    if recipe.steps is None:
        return None
    each = recipe.batch_size * recipe.crop**2
    enough = max(round(recipe.most_passes * labelled / each, -2), LEAST_SHARE * recipe.steps, 1)
    steps = int(min(_for_this_machine(recipe.steps, recipe.most_steps or recipe.steps), enough))
    return steps, f"that is {steps * each / labelled:.3g} passes over {labelled:,} labelled px"


def _for_this_machine(steps: int, most: int) -> float:
    """`steps` suit two cores. A step gains far less from further cores than their number."""
    import tensorflow as tf

    if tf.config.list_logical_devices("GPU"):
        return max(steps, most)
    cores = 2 if os.environ.get("TF_CONFIG") else usable_cores()  # as all workers must agree
    return max(steps, min(most, round(steps * math.sqrt(cores / 2), -2)))


def choose_precision(recipe: Recipe) -> tuple[str, str] | None:
    from rsseg_tf.models.registry import is_registered

    is_long = (recipe.steps or 0) >= LONG or (recipe.minutes or 0) >= 1
    if is_registered(recipe.model):  # whose own layers may be written for float32 alone
        return None
    if is_long and recipe.precision == "float32" and trains_on_bfloat16_cpu():
        return "mixed_bfloat16", "this processor has instructions for it"
    return None


def trains_on_bfloat16_cpu() -> bool:
    """Workers on other machines might choose otherwise, so they are left at float32."""
    import tensorflow as tf

    alone = len(tf.config.list_logical_devices()) == 1 and not os.environ.get("TF_CONFIG")
    return alone and processor_has("avx512_bf16") and os.environ.get(ONEDNN) != "0"
