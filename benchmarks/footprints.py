"""python -m benchmarks.footprints RUN DATASET: how many objects are found, and their outlines."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyogrio
import shapely
from typer import Argument, Option

import rsseg_tf
from benchmarks.timers import Rows
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.support.console import table

WAYS: dict[str, dict[str, Any] | None] = {
    "--objects --min-confidence 0": {"min_confidence": 0},
    "--objects": {},
    "--objects --regularize": {"regularize": True},
    "regions": None,
}


def _vertices(file: Path) -> str:
    shapes = shapely.from_wkb(pyogrio.raw.read(file, layer=0)[2])
    return f"{np.median(shapely.get_num_coordinates(shapely.get_exterior_ring(shapes)) - 1):.0f}"


def objects(run: Path, dataset: Dataset, split: str, out: Path) -> Rows:
    """Score the first class that has objects, over all scenes and in each."""
    ids, maps = [scene.id for scene in dataset.split(split)], out / "maps"
    name = dataset.table.names[dataset.table.object_indices[0]]
    rows: Rows = [
        ("polygons", "true", "predicted", "precision", "recall", "F1", *ids, "vertices", "mean IoU")
    ]
    for label, options in WAYS.items():
        file = None if options is None else out / "objects.gpkg"
        if options is not None:
            rsseg_tf.predict(
                run, dataset, maps, split=split, objects=file, overwrite=True, **options
            )
        scores = rsseg_tf.evaluate(dataset, maps, split=split, objects=file)
        own = scores["objects"][name]
        shares = [own[key] for key in ("precision", "recall", "f1")]
        shares += [scores["scenes"][scene]["objects"][name]["f1"] or 0 for scene in ids]
        counts, mean_iou = (str(own["true"]), str(own["predicted"])), scores["full"]["mean_iou"]
        rows.append(
            (
                label,
                *counts,
                *(f"{s:.3f}" for s in shares),
                _vertices(file) if file else "",
                f"{mean_iou:.3f}",
            )
        )
    return rows


def command(
    run: Annotated[Path, Argument(help="A run that has learnt objects.")],
    dataset: Annotated[Path, Argument(help="Its dataset file.")],
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    out: Annotated[Path, Option(help="For maps and polygons.")] = Path("runs/footprints"),
) -> None:
    """Score the objects that a run finds."""
    header, *rows = objects(run, rsseg_tf.load_dataset(dataset), split, out)
    print(table(header, rows))


if __name__ == "__main__":
    run_script(command)
