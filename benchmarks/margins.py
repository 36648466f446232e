"""python -m benchmarks.margins DATASET MAPS: how often the margins of `evaluate` hold the truth."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.timers import Rows
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.evaluation.points.estimates import estimates
from rsseg_tf.evaluation.points.strata import allocation
from rsseg_tf.evaluation.scores import confusion_matrix
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.support.console import table

COUNTS, DRAWS = (200, 500, 1000), 2000
RARE = 0.05  # of a scene


def _covered(pixels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return how often each class's share is within its margin, and last the overall accuracy.

    `pixels` are by (the map's class, the true class). Drawing from a row of them is the same as
    drawing pixels of that stratum.
    """
    areas, truth = pixels.sum(1), np.append(pixels.sum(0), np.trace(pixels)) / pixels.sum()
    sizes, held = allocation(areas, areas, count), np.zeros(len(truth))
    for _ in range(DRAWS):
        found = estimates(
            np.array(list(map(rng.multivariate_hypergeometric, pixels, sizes))), areas
        )
        value, margin = map(np.append, found.share, found.accuracy)
        held += np.abs(value - truth) <= margin + 1e-12
    return held / DRAWS


def command(
    dataset: Annotated[Path, Argument(help="A dataset file.")],
    maps: Annotated[Path, Argument(help="The folder of maps that `predict` made of a split.")],
    split: Annotated[str, Option(help="That split.")] = "test",
) -> None:
    """Draw check points on each map again and again, and let the true labels fill them in."""
    data, confusions = rsseg_tf.load_dataset(dataset), []
    for scene in data.split(split, labelled=True):
        with ExitStack() as stack:
            reader = SceneReader(stack, scene, dataset_view(data))
            truth = reader.labels(data.table).read(box := reader.native.box)
            mapped = MapReader(stack, maps / f"{scene.id}.tif", data.table).read(box)
        confusions.append(confusion_matrix(mapped, truth, len(data.table)))
    shares = np.array([own.sum(0) / own.sum() for own in confusions])
    kinds = {
        f"areas of {RARE:.0%} or more": shares >= RARE,
        "smaller areas": (shares > 0) & (shares < RARE),
    }
    rows: Rows = []
    for count in COUNTS:
        held = np.array([_covered(own, count, np.random.default_rng(0)) for own in confusions])
        parts = [held[:, -1], *(held[:, :-1][which] for which in kinds.values())]
        cells = (f"{own.mean():.1%} (least {own.min():.0%})" if own.size else "" for own in parts)
        rows.append((str(count), *cells))
    print(table(("points", "overall accuracy", *kinds), rows))


if __name__ == "__main__":
    run_script(command)
