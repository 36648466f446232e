"""Whether ground that was never labelled would be learnt as background.

Bare ground is what lies beyond the outermost labels of an image. It is ordinary if it is really
empty, so the image is asked: how much of it has the colours and the texture of what was drawn?
Where shapes from a GIS end well short of the imagery, the image must clear it. Elsewhere, as on
single empty tiles, the image must show the objects.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from rsseg_tf.audit.label_checks.sample import LabelSample
from rsseg_tf.datasets.places import footprint
from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.scene import Scene, VectorLabel, label_files, layers_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.coordinates import into_pixels
from rsseg_tf.vector.shapes.labels import LabelShapes

DRAWN, BETWEEN, BARE = range(3)  # the kinds of ground
KEPT, WORDS = 1000, 96  # pixels of each kind in an image, and the looks that they are sorted into
MARGIN = 16  # pixels around the outermost labels
SPREAD = 0.7  # labels that span less of an image leave bare ground
FEW = 7  # among more images, some have their objects in one corner by chance
MOSTLY = 0.9  # of the ground; with more background, the shapes of several classes may be samples
ALIKE = 0.7  # of that background then looks like one of them
SCANT = 0.02  # of the ground, which is as much as samples usually cover
MISSED = 0.25  # of what was drawn
# The share of what was drawn that must have looks of its own, for the image to clear bare ground
# and for it to show objects there. With less, real imagery is full of look-alikes.
TELLING, DISTINCT = 0.25, 0.9
LEAST = 128**2  # pixels; less ground is seen at a glance, and is not doubted for its layout alone


@dataclass(frozen=True)
class Ground:
    """Some pixels of an image, and how many each stands for."""

    scene: Scene
    looks: np.ndarray  # (N, features)
    labels: np.ndarray
    kinds: np.ndarray
    weights: np.ndarray
    spread: float  # the share of the image that its labels span
    is_from_gis: bool  # such shapes say nothing of where the labelling ended
    span: shapely.Geometry | None  # of the labels, and then of the image, if it is georeferenced
    extent: shapely.Geometry | None
    of_points: bool = False  # then what was drawn is only the middle of each object


def _of_areas(sample: LabelSample, table: ClassTable) -> list[LabelShapes]:
    """Return the shapes of the layers that are not just points."""
    counted = [table.names[index] for index in table.point_indices]
    return [
        found
        for own, found in sample.shapes
        if own.burn not in counted and (len(found.polygons) or not len(found.points.xy))
    ]


def _background(sample: LabelSample, table: ClassTable) -> int | None:
    """Return the class of what was not drawn, unless the user has said where all was."""
    first = layers_of(sample.scene.label)[0]
    if len(table.area_indices) < 2:
        return None
    if sample.scene.areas or {found.says_empty for found in _of_areas(sample, table)} == {True}:
        return None
    if isinstance(first, VectorLabel):
        return table.names.index(first.background) if first.background else None
    return 0


def looks_of(bands: np.ndarray) -> np.ndarray:
    """Return each pixel's bands, and the contrast around it."""
    from scipy.ndimage import uniform_filter

    known = np.nan_to_num(bands[:6])
    return np.concatenate([known, [uniform_filter(np.hypot(*_slopes(known.mean(0))), 3)]])


def _slopes(grey: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.diff(grey, axis=0, append=grey[-1:]), np.diff(grey, axis=1, append=grey[:, -1:])


def _span(sample: LabelSample, background: int) -> shapely.Geometry:
    """Return the ground between the outermost labels, in columns and rows."""
    points = [np.empty((0, 2))]
    for box, _, labels in sample.pieces:
        drawn = (labels != background) & (labels != IGNORE)
        rows = np.flatnonzero(drawn.any(1))
        for columns in (drawn[rows].argmax(1), drawn.shape[1] - drawn[rows, ::-1].argmax(1)):
            points.append(np.c_[columns + box.left, rows + box.top])
    for _, found in sample.shapes if sample.pieces[0].box != sample.frame else ():
        points.append(shapely.get_coordinates(into_pixels(found.polygons, found.grid)))
    return shapely.MultiPoint(np.concatenate(points)).convex_hull.buffer(MARGIN)


def some_of_each(kinds: np.ndarray) -> np.ndarray:
    """Return the places of up to `KEPT` pixels of each kind."""
    rng = np.random.default_rng(0)
    places = (np.flatnonzero(kinds == kind) for kind in (DRAWN, BETWEEN, BARE))
    return np.concatenate([rng.choice(own, min(KEPT, len(own)), replace=False) for own in places])


def ground_of(sample: LabelSample, table: ClassTable) -> Ground | None:
    if (background := _background(sample, table)) is None or not sample.pieces:
        return None
    span, parts = _span(sample, background), []
    for box, bands, labels in sample.pieces:
        corner, within = Affine.translation(box.left, box.top), np.zeros(box.shape, "uint8")
        if not span.is_empty:
            features.rasterize([span], out=within, transform=corner)
        kinds = np.where(labels != background, DRAWN, np.where(within, BETWEEN, BARE))
        known = labels != IGNORE
        parts.append((looks_of(bands)[:, known].T, labels[known], kinds[known]))
    looks, labels, kinds = map(np.concatenate, zip(*parts, strict=True))
    if not len(kinds):
        return None
    kept, counts = some_of_each(kinds), np.bincount(kinds, minlength=3)
    scale = sample.frame.area / sum(own.box.area for own in sample.pieces)
    weights = (scale * counts / np.clip(counts, 1, KEPT))[kinds[kept]]
    return Ground(
        sample.scene, looks[kept], labels[kept], kinds[kept], weights,
        spread=float(1 - counts[BARE] / len(kinds)),
        is_from_gis=any(found.fields is not None for found in _of_areas(sample, table)),
        span=None if span.is_empty else footprint(sample.grid, span),
        extent=footprint(sample.grid),
    )  # fmt: skip


def _words(looks: np.ndarray, count: int) -> np.ndarray:
    """Sort pixels by their looks: each goes to the nearest of a few that are drawn by lot."""
    from scipy.cluster.vq import vq

    scaled = ((looks - looks.mean(0)) / (looks.std(0) + 1e-9)).astype("f4")
    return vq(scaled, np.random.default_rng(0).choice(scaled, count))[0]


def _beyond_all_shapes(grounds: Sequence[Ground]) -> np.ndarray:
    """Return which images reach beyond the shapes of all, if together they reach far."""
    hull = shapely.GeometryCollection([own.span for own in grounds if own.span]).convex_hull
    spreads = np.array(
        [
            max(own.spread, (own.extent & hull).area / own.extent.area if own.extent else 0)
            if own.is_from_gis
            else 1
            for own in grounds
        ]
    )
    if np.average(spreads, weights=[own.weights.sum() for own in grounds]) < SPREAD:
        return spreads < SPREAD
    return (spreads < 1 - SPREAD) & (len(grounds) < FEW)


class _Pool:
    """The pixels of all images, sorted by their looks."""

    def __init__(self, grounds: Sequence[Ground]) -> None:
        self.labels = np.concatenate([own.labels for own in grounds])
        self.kinds = np.concatenate([own.kinds for own in grounds])
        self.weights = np.concatenate([own.weights for own in grounds])
        self._sizes = [len(own.kinds) for own in grounds]
        self._of_points = grounds[0].of_points
        self.drawn = self.kinds == DRAWN
        count = np.clip(self.drawn.sum() // 12, 6, WORDS)  # few pixels fill few looks
        self._words = _words(np.concatenate([own.looks for own in grounds]), count)
        self.drawn_share = self.weights[self.drawn].sum() / self.weights.sum()

    def _shares(self, where: np.ndarray) -> np.ndarray:
        weights = self.weights[where]
        return np.bincount(self._words[where], weights, WORDS) / max(weights.sum(), 1e-9)

    def are_samples(self) -> bool:
        """Whether a few labels of several classes stand for all looks of the background."""
        classes = np.unique(self.labels[self.drawn])
        if len(classes) < 2 or self.drawn_share > 1 - MOSTLY:
            return False
        each = np.array([self._shares(self.labels == own) for own in classes])
        rest = self._shares(~self.drawn)
        # Where all classes look like the background, the image tells nothing.
        is_telling = np.minimum(each, rest).sum(1).min() < 1 - ALIKE
        is_alike = rest[each.max(0) >= rest / 2].sum() > ALIKE
        return bool(is_alike and (is_telling or self.drawn_share < SCANT))

    def has_objects(self, images: np.ndarray, in_doubt: bool) -> bool:
        """Whether the bare ground of some images holds many objects, or else `in_doubt`.

        Without doubt, as many look-alikes as lie between the labels are allowed for. That is the
        adjusted count of quantification.
        """
        if not (bare := np.repeat(images, self._sizes) & (self.kinds == BARE)).any():
            return False
        drawn, between = self._shares(self.drawn), self._shares(self.kinds == BETWEEN)
        telling = drawn > 2 * between
        found, hits, false = (own[telling].sum() for own in (self._shares(bare), drawn, between))
        if hits < TELLING or (not in_doubt and hits - false < DISTINCT):
            return in_doubt
        share = found / hits if in_doubt else (found - false) / (hits - false)
        objects = self.weights[self.drawn].sum()
        if self._of_points and in_doubt:  # the rest of each object lies between the points
            objects += false / hits * self.weights[self.kinds == BETWEEN].sum()
        return bool(share * self.weights[bare].sum() > MISSED * objects)


def unlabelled_ground(grounds: Sequence[Ground]) -> Iterator[Finding]:
    if not any((own.kinds == DRAWN).any() for own in grounds):
        return
    pool, first = _Pool(grounds), layers_of(grounds[0].scene.label)[0]
    if pool.drawn_share > 0.5 and not isinstance(first, VectorLabel):
        return  # the first class of these rasters is one like any other
    file = label_files(grounds[0].scene.label)[-1 if grounds[0].of_points else 0]
    if pool.are_samples():
        yield Finding(
            "partial-labels",
            f"{1 - pool.drawn_share:.0%} of the ground would be learnt as background, though it "
            "looks like the classes. If the labels are only examples, run init with --samples, "
            "or take the background out of the dataset file",
            file=file,
        )
        return
    spreads = np.array([own.spread for own in grounds])
    sparse = spreads < SPREAD if len(grounds) < FEW else spreads == 0
    beyond = _beyond_all_shapes(grounds) & (pool.weights.sum() >= LEAST)
    for images, in_doubt in ((beyond, True), (sparse, False)):
        if pool.has_objects(images, in_doubt):
            named = sorted(compress(grounds, images), key=lambda own: own.spread)
            parts = listing((f"{o.spread:.0%} of {o.scene.image[0].name}" for o in named), 3)
            yield Finding(
                "partial-labels",
                f"the labels span only {parts}. The rest may hold objects too, and would be learnt "
                "as background. Outline the ground that you labelled, and give it with init --area "
                "or as `area:` on the scenes; or leave out the images that you did not label",
                [own.scene.id for own in named],
                file,
            )
            return
