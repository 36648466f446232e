"""Whether labels lie where their image does, and all of them show."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations

import numpy as np
import shapely

from rsseg_tf.audit.sample import ACROSS, LABELLED_SIDE, SceneSample, sample_squares
from rsseg_tf.datasets.places import footprint
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.masks import MaskLabels
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.scene import VectorLabel, label_files, layers_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.labels import LabelShapes

REACH, LEAST_SHIFT = 24, 3  # pixels; outlines that people draw are often off by less
# The share of the image's variance that moved labels must explain, and how many times more.
EXPLAINED, CLEARLY = 0.3, 1.6
FEWEST = 200  # pixels outside the commonest class
COVERED = 0.05  # of a class's area
SPREAD = 0.7  # shapes that span less of an image than this may be a partial labelling
MOSTLY = 0.9  # of the ground; with more background, the shapes of several classes may be samples


def _between_classes(
    image: np.ndarray, labels: np.ndarray, classes: np.ndarray, reach: int
) -> np.ndarray:
    """Return the variance between the classes, for each shift of the labels up to `reach`."""
    from scipy import fft

    shape = [fft.next_fast_len(side + reach, True) for side in labels.shape]
    planes, at = fft.rfft2(image, shape), np.arange(-reach, reach + 1)
    total = np.zeros((len(at), len(at)))
    for index in classes:
        if count := np.count_nonzero(inside := labels == index):
            sums = fft.irfft2(planes * np.conj(fft.rfft2(inside.astype("f4"), shape)), shape)
            total += (sums[:, at][:, :, at] ** 2).sum(0) / count
    return total


def shifted_labels(sample: SceneSample) -> Iterator[Finding]:
    if not sample.labels:
        return
    counts = sum(np.bincount(own.ravel(), minlength=256) for own in sample.labels)[:IGNORE]  # type: ignore[index]
    if counts.sum() - counts.max() < FEWEST:
        return
    classes, variance, flipped = np.argsort(-counts)[:6], 0.0, 0.0
    reach = min(REACH, min(sample.labels[0].shape) // 3)
    moved = np.zeros((2 * reach + 1,) * 2)
    for (data, valid), labels in zip(sample.pieces, sample.labels, strict=True):
        if valid.any():
            image = np.where(valid & ~np.isnan(data[:3]), data[:3], np.nan).astype(np.float32)
            means = np.nansum(image, (1, 2), keepdims=True) / valid.sum()
            image = np.nan_to_num(image - means)
            variance += float((image**2).sum())
            moved += _between_classes(image, labels, classes, reach)
            if len(sample.pieces) == 1:
                flipped = _between_classes(image, labels[::-1], classes, 0).item()
    down, right = (int(at) - reach for at in np.unravel_index(moved.argmax(), moved.shape))
    if max(moved.max(), flipped) <= max(EXPLAINED * variance, CLEARLY * moved[reach, reach]):
        return
    how = (
        "upside down" if flipped > moved.max() else f"moved by {right:+} columns and {down:+} rows"
    )
    if flipped > moved.max() or max(abs(down), abs(right)) >= LEAST_SHIFT:
        yield Finding(
            "shifted-labels",
            f"fits the colours of {sample.scene.image[0].name} far better {how}; check the "
            "georeferencing of both, on the sheet of `inspect`",
            file=label_files(sample.scene.label)[0],
        )


def partial_labels(reader: SceneReader) -> Iterator[Finding]:
    """A label raster that does not reach over all of its image."""
    rasters = [own for own in layers_of(reader.scene.label) if not isinstance(own, VectorLabel)]
    if len(rasters) != len(layers_of(reader.scene.label)) or not reader.native.ground_crs:
        return
    prints = []
    for path in rasters:
        with open_raster(path) as raster:
            if not (grid := Grid.of(raster)).ground_crs:
                return
        prints.append(footprint(grid))
    own = footprint(reader.native, reader.region.outline)
    if own and prints and (share := (own & shapely.union_all(prints)).area / own.area) < 0.9:
        remark = f"covers only {share:.0%} of its image, and the rest is ignored; check its extent"
        yield Finding("partial-labels", remark, file=rasters[0])


def sparse_shapes(
    spreads: Mapping[str, float], totals: np.ndarray, is_per_image: bool
) -> Iterator[Finding]:
    """`spreads` is the share of each scene that its shapes span, and `totals` counts each class."""
    if len(totals) > 2 and (rest := totals[0] / totals.sum()) > MOSTLY and not is_per_image:
        yield Finding(
            "partial-labels",
            f"{rest:.0%} of the ground will be learnt as background. If the shapes are only "
            "examples of their classes, pass --samples",
        )
    sparse = [f"{name} ({share:.0%})" for name, share in spreads.items() if share < SPREAD]
    # Among many tiles some are sparse by chance, so it is their majority that counts.
    if sparse and (len(spreads) < 7 or (not is_per_image and 2 * len(sparse) > len(spreads))):
        yield Finding(
            "partial-labels",
            f"the labels cover only a part of {listing(sparse, 3)}, and the rest will be learnt "
            "as background. If you labelled only that part, outline it and pass --area",
        )


def covered_classes(reader: SceneReader) -> dict[tuple[str, str], tuple[float, float]]:
    """For a class and one drawn over it: the pixels that the first loses, and its share."""
    shapes, names = [], []
    for label in layers_of(reader.scene.label):
        if isinstance(label, VectorLabel) and not label.mask:
            found = LabelShapes(label, reader.native)
            shapes += list(found.polygons)
            names += [label.burn or value or "" for value in found.values]
    if len(set(names)) < 2:
        return {}
    drawn, kinds = np.array(shapes, object), np.array([name.casefold() for name in names])
    under, over = shapely.STRtree(drawn).query(drawn, "intersects")
    under, over = (own[(under < over) & (kinds[under] != kinds[over])] for own in (under, over))
    lost, whole = Counter[tuple[str, str]](), Counter[str]()
    for name, area in zip(names, shapely.area(drawn), strict=True):
        whole[name] += area
    overlaps = shapely.area(shapely.intersection(drawn[under], drawn[over]))
    for a, b, area in zip(under, over, overlaps, strict=True):
        lost[names[a], names[b]] += area
    pixel = abs(reader.native.transform.determinant)
    shares = {pair: (area / pixel, min(1, area / whole[pair[0]])) for pair, area in lost.items()}
    return {pair: own for pair, own in shares.items() if own[1] >= COVERED and own[0] >= 4}


def _covered_masks(reader: SceneReader) -> dict[tuple[str, str], tuple[float, float]]:
    """The same for a mask of each class, from a sample of a large scene."""
    layers = layers_of(reader.scene.label)
    masks = [own for own in layers if isinstance(own, VectorLabel) and own.mask and own.burn]
    if len(names := list(dict.fromkeys(own.burn or "" for own in masks))) < 2:
        return {}
    table, frame, drawn = ClassTable.from_names(names), reader.native.box, []
    boxes = sample_squares(frame, LABELLED_SIDE, ACROSS)
    for own in masks:
        with ExitStack() as stack:
            source = MaskLabels(stack, replace(own, background=None), table, reader.native, None)
            drawn.append(np.concatenate([source.read(box).ravel() != IGNORE for box in boxes]))
    covered = {}
    for (a, under), (b, over) in combinations(zip(masks, drawn, strict=True), 2):
        if a.burn != b.burn and (lost := (under & over).sum()) >= max(4, COVERED * under.sum()):
            covered[str(a.burn), str(b.burn)] = lost * frame.area / under.size, lost / under.sum()
    return covered


def covered_labels(reader: SceneReader) -> Iterator[Finding]:
    if covered := covered_classes(reader) | _covered_masks(reader):
        parts = (f"{b} covers {n:,.0f} px ({s:.0%}) of {a}" for (a, b), (n, s) in covered.items())
        yield Finding(
            "covered-labels",
            "shapes overlap, and "
            f"the later one wins: {listing(parts, 4)}. If that is wrong, change their order",
            file=listing(dict.fromkeys(label_files(reader.scene.label)), 2),
        )
