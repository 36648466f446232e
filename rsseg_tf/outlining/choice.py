"""Which of SAM's masks a prompt means."""

import math

import numpy as np
import shapely
from shapely import affinity

from rsseg_tf.outlining.embeddings import EmbeddedWindow
from rsseg_tf.outlining.masks import Mask, decoded
from rsseg_tf.outlining.network import Sam
from rsseg_tf.outlining.prompts import Bounds, Prompt, longer_side
from rsseg_tf.outlining.windows import Window

SIZE_PRICE = 0.15  # of a mask's score, for being twice or half the expected size
SHRINKING = (1, 0.85, 0.7, 0.55)  # of the bounds of a turned box, which its object need not reach
ROUNDS = 6  # of correcting a mask; earlier clicks come in together


def chosen_mask(
    sam: Sam, window: Window, embedded: EmbeddedWindow, prompt: Prompt, size: float | None
) -> Mask | None:
    """Begin with the box or the first click. Each further click corrects the mask before it.

    That is how SAM was trained, and it follows clicks far better so than all at once.
    """
    first, *later = _steps(prompt, window)
    tries = [first] if prompt.turned is None else _shrunk(first)
    found, logits = decoded(sam, window, embedded, tries)
    options = [(mask, row) for row, masks in enumerate(found) for mask in masks]
    if not options or not (first.box or embedded.has_data(window, first.positive[0])):
        return None
    mask, row = max(options, key=lambda own: own[0].score + _fit(own[0], first, size))
    for step in later[-ROUNDS:]:
        earlier, row = logits[row, mask.index], 0
        (masks,), logits = decoded(sam, window, embedded, [step], earlier)
        if not masks:
            return None
        mask = max(masks, key=lambda own: (_obeyed(own, step), own.index == 0, own.score))
    return mask


def _steps(prompt: Prompt, window: Window) -> list[Prompt]:
    box, positive = prompt.box, prompt.positive
    negative = [
        own for own in prompt.negative if shapely.contains_xy(shapely.box(*window.bounds), *own)
    ]
    steps = [
        Prompt(box, positive[:count], (), prompt.turned)
        for count in range(box is None, len(positive) + 1)
    ]
    return steps + [Prompt(box, positive, negative[: at + 1]) for at in range(len(negative))]


def _shrunk(prompt: Prompt) -> list[Prompt]:
    box = shapely.box(*prompt.bounds)
    return [prompt._replace(box=affinity.scale(box, own, own).bounds) for own in SHRINKING]


def _obeyed(mask: Mask, prompt: Prompt) -> int:
    return sum(map(mask.holds, prompt.positive)) - sum(map(mask.holds, prompt.negative))


def _iou(first: Bounds, second: Bounds) -> float:
    a, b = shapely.box(*first), shapely.box(*second)
    return float((a & b).area / (a | b).area)


def _fit(mask: Mask, prompt: Prompt, size: float | None) -> float:
    if prompt.turned is not None:
        origin, first, _, last = shapely.get_coordinates(prompt.turned)[:4]
        along = (mask.centres() - origin) @ np.linalg.inv([first - origin, last - origin])
        return _iou((*along.min(0), *along.max(0)), (0, 0, 1, 1))
    if prompt.box is not None:
        return _iou(mask.bounds, prompt.box)
    doublings = abs(math.log2(longer_side(mask.bounds) / size)) if size else 0
    return _obeyed(mask, prompt) - SIZE_PRICE * doublings
