"""Shapes that are hidden by later ones of another class."""

from collections.abc import Sequence

import numpy as np
import shapely

from rsseg_tf.errors import listing
from rsseg_tf.raster.class_names import folded
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.coordinates import repaired

SLIVER = 0.1  # of a shape; outlines that were drawn by hand overlap a little


def hidden_shapes(
    shapes: np.ndarray,
    names: Sequence[str | None],
    layers: Sequence[str],
    file: object,
    within_layers: bool = False,
) -> list[Finding]:
    """`shapes` are in pixels. One that lies within an earlier, larger one is meant to be on top.

    They are compared across layers, or else `within_layers`.
    """
    if len(set(layers)) < 2 and not within_layers:
        return []
    classes, layer = np.array([folded(name or "") for name in names]), np.array(layers)
    shapes, thin = shapes.copy(), shapely.get_dimensions(shapes) < 2
    shapes[thin] = shapely.buffer(shapes[thin], 0.01, quad_segs=1)
    shapes = repaired(shapes)
    under, over = shapely.STRtree(shapes).query(shapes, "intersects")
    clash = (
        (under < over)
        & ((layer[under] != layer[over]) != within_layers)
        & (classes[under] != classes[over])
    )
    clash &= (classes[under] != "") & (classes[over] != "")
    under, over, areas = under[clash], over[clash], shapely.area(shapes)
    shared = shapely.area(shapely.intersection(shapes[under], shapes[over]))
    is_island = (shared > (1 - SLIVER) * areas[over]) & (2 * areas[over] < areas[under])
    lost = np.bincount(under, shared * ~is_island, len(shapes)) > SLIVER * areas

    def told(pairs: np.ndarray) -> str:
        both = zip(over[pairs], under[pairs], strict=True)
        return listing(
            dict.fromkeys(
                f"{names[a]} in '{layer[a]}' over {names[b]} in '{layer[b]}'" for a, b in both
            ),
            3,
        )

    if lost.any():
        remark = (
            f"{lost.sum()} shape(s) are hidden by later ones of another class "
            f"({told(lost[under] & ~is_island & (shared > 0))}); cut out the overlap"
            + ("" if within_layers else ", or pick one layer with --layer")
        )
        return [Finding("covered-labels", remark, file=file)]
    if is_island.any():
        remark = f"shapes within larger ones of another class are on top: {told(is_island)}"
        return [Finding("label-reading", remark, file=file)]
    return []
