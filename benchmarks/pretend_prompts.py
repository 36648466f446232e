"""The boxes and clicks of a user who knows an object's true outline."""

import numpy as np
import shapely

from rsseg_tf.outlining.prompts import Point, Prompt

SLIP = 0.05  # of a side: the standard deviation of each edge of a box
INNER = 0.5  # a click lies at least this share of the greatest depth inside its target


def iou(truth: shapely.Geometry, found: shapely.Geometry) -> float:
    return float((truth & found).area / (truth | found).area)


def box_prompt(truth: shapely.Geometry, rng: np.random.Generator | None) -> Prompt:
    """Without `rng`, the box is exact."""
    bounds = np.array(truth.bounds)
    slips = rng.normal(0, SLIP, 4) if rng else 0
    return Prompt(tuple((bounds + slips * np.tile(bounds[2:] - bounds[:2], 2)).tolist()))


def _depth(shape: shapely.Geometry) -> float:
    return float(shapely.maximum_inscribed_circle(shape).length) if shape.area else 0.0


def _click(target: shapely.Geometry, rng: np.random.Generator) -> Point:
    inner = target.buffer(-INNER * _depth(target))
    places = rng.uniform(inner.bounds[:2], inner.bounds[2:], (200, 2))
    inside = places[shapely.contains_xy(inner, *places.T)]
    x, y = inside[0] if len(inside) else inner.representative_point().coords[0]
    return float(x), float(y)


def spread_clicks(truth: shapely.Geometry, count: int, rng: np.random.Generator) -> Prompt:
    """Click at random places well inside, without looking at any outline."""
    return Prompt(positive=[_click(truth, rng) for _ in range(count)])


def one_more_click(
    prompt: Prompt, truth: shapely.Geometry, found: shapely.Geometry, rng: np.random.Generator
) -> Prompt:
    """Click well inside the deepest error, as in the literature on interactive segmentation."""
    missed, surplus = truth - found, found - truth
    if _depth(missed) >= _depth(surplus):
        return prompt._replace(positive=(*prompt.positive, _click(missed, rng)))
    return prompt._replace(negative=(*prompt.negative, _click(surplus, rng)))
