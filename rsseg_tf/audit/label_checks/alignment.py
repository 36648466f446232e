"""Whether labels lie where their image does."""

from collections.abc import Callable, Iterator

import numpy as np
import shapely

from rsseg_tf.audit.label_checks.sample import LabelSample
from rsseg_tf.datasets.places import footprint
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.scene import VectorLabel, label_files, layers_of
from rsseg_tf.support.findings.finding import Finding

REACH, LEAST_SHIFT = 24, 3  # pixels; outlines that people draw are often off by less
# The share of the image's variance that moved labels must explain, and how many times more.
EXPLAINED, CLEARLY = 0.3, 1.6
FEWEST = 200  # pixels outside the commonest class
_TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "upside down": np.flipud,
    "mirrored": np.fliplr,
    "turned by half": np.flip,
    "with rows and columns swapped": np.transpose,
}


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


def _in_place(image: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> float:
    flat = labels.ravel()
    sums = np.array([np.bincount(flat, band.ravel(), 256)[classes] for band in image])
    return float((sums**2 / np.maximum(np.bincount(flat, minlength=256)[classes], 1)).sum())


def shifted_labels(sample: LabelSample) -> Iterator[Finding]:
    counts = np.zeros(IGNORE, int)
    for piece in sample.pieces:
        counts += np.bincount(piece.labels.ravel(), minlength=256)[:IGNORE]
    if counts.sum() - counts.max() < FEWEST:
        return
    classes, pairs = np.argsort(-counts)[:6], []
    for _, bands, labels in sample.pieces:
        means = np.nansum(bands[:3], (1, 2), keepdims=True) / np.isfinite(bands[0]).sum().clip(1)
        pairs.append((np.nan_to_num(bands[:3] - means.astype("f4")), labels))
    variance = sum(float((image**2).sum()) for image, _ in pairs)
    as_given = sum(_in_place(image, labels, classes) for image, labels in pairs)
    if (enough := max(EXPLAINED * variance, CLEARLY * as_given)) >= variance:
        return
    reach = min(REACH, min(sample.pieces[0].box.shape) // 3)
    moved = np.sum([_between_classes(image, labels, classes, reach) for image, labels in pairs], 0)
    down, right = (int(at) - reach for at in np.unravel_index(moved.argmax(), moved.shape))
    shift = f"moved by {right:+} columns and {down:+} rows"
    fits = {shift: float(moved.max())}
    if sample.pieces[0].box == sample.frame:
        image, labels = pairs[0]
        for how, turn in _TURNS.items():
            if (turned := turn(labels)).shape == labels.shape:
                fits[how] = _in_place(image, turned, classes)
    how = max(fits, key=lambda own: round(fits[own] / variance, 3))
    if fits[how] > enough and (how != shift or max(abs(down), abs(right)) >= LEAST_SHIFT):
        yield Finding(
            "shifted-labels",
            f"fits the colours of {sample.scene.image[0].name} far better {how}; lay one over the "
            "other in a GIS, and correct the labels or their georeferencing",
            file=label_files(sample.scene.label)[0],
        )


def short_raster(reader: SceneReader) -> Iterator[Finding]:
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
        remark = f"covers only {share:.0%} of its image, and the rest is ignored"
        yield Finding("label-reading", remark, file=rasters[0])
