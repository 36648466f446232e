"""python -m benchmarks.margins [DATASET MAPS]: how often `evaluate`'s intervals hold the truth."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.assessment.estimates import Estimates, estimates
from rsseg_tf.evaluation.assessment.intervals import NORMAL_95
from rsseg_tf.evaluation.assessment.strata import allocation
from rsseg_tf.evaluation.scores import confusion_matrix
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.support.console import progress, table

DEFAULT, DRAWS = 500, 2000
# The points that are answered, and those that were drawn.
SAMPLES = ((6, DEFAULT), (20, DEFAULT), *((n, n) for n in (50, 100, 200, DEFAULT, 1000)))
LARGE = 0.05  # of a map
WIDER = 1.2  # times the width of 1.96 standard errors a side
MEASURES = ("overall accuracy", "user's accuracy", "producer's accuracy", "area")


def synthetic_maps() -> list[np.ndarray]:
    """Return pixels by (the map's class, the true class), for maps that are hard to assess."""
    rng = np.random.default_rng(0)

    def made(areas: Sequence[float], accuracy: float) -> np.ndarray:
        same = np.eye(len(areas))
        errors = rng.exponential(size=same.shape) * np.sqrt(areas) * (1 - same)
        rates = accuracy * same + (1 - accuracy) * errors / errors.sum(1, keepdims=True)
        return np.round(1e7 * rates * np.array(areas)[:, None] / sum(areas)).astype(int)

    town, many = (45, 25, 15, 10, 5), [1 / rank for rank in range(1, 16)]
    hidden = 1000 * np.array([[9600, 90, 40], [20, 180, 0], [10, 0, 60]])
    maps = [made(town, accuracy) for accuracy in (0.6, 0.8, 0.9, 0.95, 0.99)]
    return [*maps, made(many, 0.85), made((1, 1), 0.97), hidden]


def _real_maps(dataset: Path, maps: Path, split: str) -> list[np.ndarray]:
    data, confusions = rsseg_tf.load_dataset(dataset), []
    for scene in data.split(split, labelled=True):
        with ExitStack() as stack:
            reader = SceneReader(stack, scene, dataset_view(data))
            truth = reader.labels(data.table).read(box := reader.native.box)
            mapped = MapReader(stack, maps / f"{scene.id}.tif", data.table).read(box)
        confusions.append(confusion_matrix(mapped, truth, len(data.table)))
    return confusions


def samples(pixels: np.ndarray, answered: int, drawn: int, draws: int = DRAWS) -> np.ndarray:
    """Return (draws, classes, classes) counts of the first `answered` of `drawn` check points.

    Drawing from a row of `pixels` is the same as drawing pixels of that stratum.
    """
    rng, areas = np.random.default_rng(0), pixels.sum(1)
    sizes = rng.multivariate_hypergeometric(allocation(areas, areas, drawn), answered, draws)
    return np.array([list(map(rng.multivariate_hypergeometric, pixels, own)) for own in sizes])


def coverage(pixels: np.ndarray, found: Estimates) -> list[np.ndarray]:
    """For each measure and class, the share of the given intervals that hold the truth."""
    shares = []
    for own, truth in zip(found, estimates(pixels, pixels.sum(1)), strict=True):
        given = np.atleast_1d(np.isfinite(own.value + truth.value).sum(0))
        held = (own.low - 1e-12 <= truth.value) & (truth.value <= own.high + 1e-12)
        shares.append(np.atleast_1d(held.sum(0))[given > 0] / given[given > 0])
    return shares


def standard_errors(counts: np.ndarray, areas: np.ndarray) -> list[np.ndarray]:
    """Return those of Olofsson et al. (2014) for each measure, to compare widths with."""
    weights, sizes = areas / areas.sum(), counts.sum(-1, keepdims=True)
    rates = counts / np.maximum(sizes, 1)
    spreads = rates * (1 - rates) / np.maximum(sizes - 1, 1)
    users, shares = spreads.diagonal(0, -2, -1), weights @ rates
    own, whole = weights**2 * users, weights**2 @ spreads
    with np.errstate(invalid="ignore"):
        found = weights * rates.diagonal(0, -2, -1) / shares
        producers = ((1 - found) ** 2 * own + found**2 * np.maximum(whole - own, 0)) / shares**2
    return [np.sqrt(variance) for variance in (own.sum(-1), users, producers, whole)]


def widening(pixels: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """For each measure and large class, the mean width over that of 1.96 standard errors a side."""
    areas, large, ratios = pixels.sum(1), pixels.sum(0) >= LARGE * pixels.sum(), []
    for own, error in zip(estimates(counts, areas), standard_errors(counts, areas), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.nansum(own.high - own.low, 0) / np.nansum(2 * NORMAL_95 * error, 0)
        # Where no sample has an error, the standard error is 0 and there is nothing to compare.
        ratios.append(ratio[np.isfinite(ratio) & (large if ratio.ndim else True)])
    return ratios


def _by_measure(by_map: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(own) for own in zip(*by_map, strict=True)]


def command(
    dataset: Annotated[Path | None, Argument(help="A dataset file.  [default: synthetic]")] = None,
    maps: Annotated[Path | None, Argument(help="The maps that `predict` made of a split.")] = None,
    split: Annotated[str, Option(help="That split.")] = "test",
) -> None:
    """Draw check points on each map again and again, and let the true labels fill them in."""
    if dataset and not maps:
        raise InputError(f"{dataset}: also give the folder of its maps")
    confusions = _real_maps(dataset, maps, split) if dataset and maps else synthetic_maps()
    rows = []
    with progress("simulating", len(SAMPLES)) as advance:
        for answered, drawn in SAMPLES:
            held = [
                coverage(own, estimates(samples(own, answered, drawn), own.sum(1)))
                for own in confusions
            ]
            cells = (f"{own.mean():.1%} (least {own.min():.1%})" for own in _by_measure(held))
            rows.append((f"{answered} of {drawn}" if answered < drawn else str(drawn), *cells))
            advance()
    ratios = _by_measure([widening(own, samples(own, DEFAULT, DEFAULT)) for own in confusions])
    widths = (f"{np.median(own):.2f} (most {own.max():.2f})" for own in ratios)
    wider = (f"{np.sum(own > WIDER)} of {own.size}" for own in ratios)
    rows += [(f"relative width at {DEFAULT}", *widths), (f"over {WIDER}", *wider)]
    print(table(("points", *MEASURES), rows))


if __name__ == "__main__":
    run_script(command)
