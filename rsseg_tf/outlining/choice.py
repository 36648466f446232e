"""Which of SAM's masks a prompt means."""

import math

import shapely

from rsseg_tf.outlining.embeddings import EmbeddedWindow
from rsseg_tf.outlining.masks import Mask, decoded
from rsseg_tf.outlining.network import Sam
from rsseg_tf.outlining.prompts import Prompt, longer_side
from rsseg_tf.outlining.windows import Window

SIZE_PRICE = 0.15  # of a mask's score, for being twice or half the expected size
ROUNDS = 6  # of correcting a mask; earlier clicks come in together


def chosen_mask(
    sam: Sam, window: Window, embedded: EmbeddedWindow, prompt: Prompt, size: float | None
) -> Mask | None:
    """Begin with the box or the first click. Each further click corrects the mask before it.

    That is how SAM was trained, and it follows clicks far better so than all at once.
    """
    first, *later = _steps(prompt, window)
    (masks,), logits = decoded(sam, window, embedded, [first])
    if not masks or not (first.box or embedded.has_data(window, first.positive[0])):
        return None
    mask = max(masks, key=lambda own: own.score + _fit(own, first, size))
    for step in later[-ROUNDS:]:
        (masks,), logits = decoded(sam, window, embedded, [step], logits[0, mask.index])
        if not masks:
            return None
        mask = max(masks, key=lambda own: (_obeyed(own, step), own.index == 0, own.score))
    return mask


def _steps(prompt: Prompt, window: Window) -> list[Prompt]:
    box, positive = prompt.box, prompt.positive
    negative = [
        own for own in prompt.negative if shapely.contains_xy(shapely.box(*window.bounds), *own)
    ]
    steps = [Prompt(box, positive[:count]) for count in range(box is None, len(positive) + 1)]
    return steps + [Prompt(box, positive, negative[: at + 1]) for at in range(len(negative))]


def _obeyed(mask: Mask, prompt: Prompt) -> int:
    return sum(map(mask.holds, prompt.positive)) - sum(map(mask.holds, prompt.negative))


def _fit(mask: Mask, prompt: Prompt, size: float | None) -> float:
    if prompt.box is not None:
        own, box = shapely.box(*mask.bounds), shapely.box(*prompt.box)
        return float((own & box).area / (own | box).area)
    doublings = abs(math.log2(longer_side(mask.bounds) / size)) if size else 0
    return _obeyed(mask, prompt) - SIZE_PRICE * doublings
