"""What a taught model keeps of the examples of a class of single objects."""

import base64
from typing import NamedTuple

import numpy as np
from pydantic import Field, model_validator

from rsseg_tf.support.config import Section

CHANNELS = 256  # of SAM's features


class Cues(NamedTuple):
    """What speaks for a proposal as a whole object: a value for each proposal, or a weight."""

    score: np.ndarray  # the logit of the IoU that SAM expects
    votes: np.ndarray  # the logarithm of how many prompts gave it
    agreement: np.ndarray  # and of their share of the prompts that it has room for
    one_piece: np.ndarray  # the share of SAM's mask that its largest part has
    inside: np.ndarray  # the map's probability of the class
    around: np.ndarray  # the map's logit around it
    odd_size: np.ndarray  # in standard deviations of the examples' log areas
    ragged: np.ndarray  # how much less of its convex hull it fills than the examples do
    elongated: np.ndarray  # how much more than any example
    likeness: np.ndarray  # the cosine with the most similar example
    contrast: np.ndarray  # how far it differs from its surroundings as the examples do


def packed(rows: np.ndarray) -> str:
    return base64.b64encode(rows.astype("<f2").tobytes()).decode()


def unpacked(text: str) -> np.ndarray:
    """Return (N, 2, CHANNELS) features: inside a shape, and around it."""
    return np.frombuffer(base64.b64decode(text), "<f2").reshape(-1, 2, CHANNELS).astype(np.float32)


class Ranker(Section):
    """Lengths and areas are in the model's pixels. `outlining/ranking.py` explains the rest."""

    size: float = Field(gt=0)  # the longer side of a usual object
    log_area: float
    log_area_spread: float = Field(gt=0)
    solidity: float
    log_elongation: float
    weights: dict[str, float]  # of the `Cues`
    bias: float
    centre: tuple[float, ...] = Field(min_length=CHANNELS, max_length=CHANNELS, repr=False)
    examples: str = Field(repr=False)  # `packed` features
    anchors: str = Field(default="", repr=False)  # those of proposals whose answer is known
    coefficients: tuple[float, ...] = Field(default=(), repr=False)  # one for each anchor

    @model_validator(mode="after")
    def _is_whole(self) -> "Ranker":
        if set(self.weights) != set(Cues._fields):
            raise ValueError(f"the weights must be those of {', '.join(Cues._fields)}")
        examples, anchors = unpacked(self.examples), unpacked(self.anchors)
        if not len(examples) or len(anchors) != len(self.coefficients):
            raise ValueError("its examples are damaged")
        return self
