"""Whether shapes or layers of labels hide each other."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.audit.label_checks.sample import LabelSample
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.scene import VectorLabel, label_files, layers_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.labels import LabelShapes
from rsseg_tf.vector.shapes.shape_classes import BACKGROUND, IGNORED

COVERED = 0.05  # of a class's area
# What lies on top hides a shape if it takes this much of it, and is not clearly the smaller.
HIDDEN, SMALLER = 0.25, 0.8
WHOLLY = 0.9


class Overlap(NamedTuple):
    """How much of one class lies under another, in pixels."""

    under: str
    over: str
    lost: float
    whole: float  # of the class underneath
    hidden: float  # of what is lost: all but slight overlaps, and small things on large ones
    buried: float  # of what is hidden: the shapes of which next to nothing shows

    @property
    def is_hiding(self) -> bool:
        return self.hidden >= max(4, COVERED * self.whole)

    def __str__(self) -> str:
        share = min(1, self.lost / self.whole)
        return f"{self.over} covers {self.lost:,.0f} px ({share:.0%}) of {self.under}"


def shape_overlaps(layers: Sequence[tuple[VectorLabel, LabelShapes]]) -> list[Overlap]:
    shapes = [shape for _, found in layers for shape in found.polygons]
    names = [own.burn or value or "" for own, found in layers for value in found.values]
    if len(set(names)) < 2:
        return []
    drawn, kinds = np.array(shapes, object), np.array([name.casefold() for name in names])
    under, over = shapely.STRtree(drawn).query(drawn, "intersects")
    # Those two names are there to be drawn over other shapes.
    counts = (under < over) & (kinds[under] != kinds[over])
    counts &= ~np.isin(kinds[over], (IGNORED, BACKGROUND))
    widened = np.concatenate([found.are_widened for _, found in layers])
    counts &= ~(widened[under] & widened[over])  # only the width that they were given overlaps
    under, over = under[counts], over[counts]
    pixel = abs(layers[0][1].grid.transform.determinant)
    areas = shapely.area(drawn) / pixel
    lost = shapely.area(shapely.intersection(drawn[under], drawn[over])) / pixel
    buried = (np.bincount(under, lost, len(drawn)) >= WHOLLY * areas)[under]
    hidden = buried | ((lost >= HIDDEN * areas[under]) & (areas[over] >= SMALLER * areas[under]))
    whole, sums = Counter[str](), dict[tuple[str, str], np.ndarray]()
    for name, area in zip(names, areas, strict=True):
        whole[name] += area
    for a, b, own in zip(under, over, np.c_[lost, lost * hidden, lost * buried], strict=True):
        sums[names[a], names[b]] = sums.get((names[a], names[b]), 0) + own
    return [Overlap(a, b, own[0], whole[a], *own[1:]) for (a, b), own in sums.items()]


def _layer_overlaps(sample: LabelSample, table: ClassTable) -> list[Overlap]:
    """The same by pixels, with all of a class in a layer taken for one shape."""
    planes, found = [], []
    for number, layer in enumerate(layers_of(sample.scene.label)):
        if number == 0 and isinstance(layer, VectorLabel):
            layer = replace(layer, background=None)
        with ExitStack() as stack:
            source = SceneReader(stack, replace(sample.scene, label=layer)).labels(table)
            planes.append(np.concatenate([source.read(own.box).ravel() for own in sample.pieces]))
    scale = sample.frame.area / planes[0].size
    for under, over in combinations(planes, 2):
        pairs = np.bincount(under.astype(int) * 256 + over, minlength=256**2).reshape(256, 256)
        for a, b in np.argwhere(pairs[:IGNORE, :IGNORE]):
            lost, whole, size = scale * np.array([pairs[a, b], pairs[a].sum(), pairs[:, b].sum()])
            hidden = lost * (lost >= HIDDEN * whole and size >= SMALLER * whole)
            if a != b:
                found.append(Overlap(table.names[a], table.names[b], lost, whole, hidden, 0))
    return found


def covered_labels(sample: LabelSample, table: ClassTable) -> Iterator[Finding]:
    layers = layers_of(sample.scene.label)
    if len(table.area_indices) < 2:
        return
    if len(sample.shapes) == len(layers) and not any(o.background for o, _ in sample.shapes[1:]):
        found = shape_overlaps(sample.shapes)
    else:
        found = _layer_overlaps(sample, table) if len(layers) > 1 and sample.pieces else []
    file = listing(dict.fromkeys(label_files(sample.scene.label)), 2)
    if hiding := [own for own in found if own.is_hiding]:
        way = (
            "give only one of the layers, or list them in another order"
            if len(layers) > 1
            else "put `smallest_on_top: true` on the label in a dataset file"
        )
        remark = f"labels hide each other: {listing(hiding, 4)}. Remove the overlaps, or {way}"
        yield Finding("covered-labels", remark, file=file)
    elif shown := [o for o in found if o.lost >= 4 and (o.hidden or o.lost >= COVERED * o.whole)]:
        remark = f"labels overlap, and the upper one wins: {listing(shown, 4)}"
        yield Finding("label-reading", remark, file=file)
