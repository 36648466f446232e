"""python -m benchmarks.footprints RUN DATASET: objects, their outlines, GeoDeep, and growth."""

import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyogrio
import rasterio
import rasterio.shutil
import shapely
from rasterio.vrt import WarpedVRT
from typer import Argument, Option

import rsseg_tf
from benchmarks.growth import cost, growth_rows, write_repeated
from benchmarks.timers import Rows, isolated, timed
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.support.console import table

SIDES = (4096, 6000)  # each is held against ten times its pixels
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


def against_geodeep(run: Path, dataset: Dataset, split: str, out: Path, program: Path) -> Rows:
    """Both are timed as commands, one for each scene, so their start-up counts."""
    model = rsseg_tf.export(run, out / "deepness.onnx", for_tool="deepness", overwrite=True)
    ours = rsseg_tf.export(run, out / "ours.onnx", overwrite=True)
    seconds = {"predict": 0.0, "GeoDeep": 0.0}
    for name in seconds:
        (out / name).mkdir(exist_ok=True)
    for scene in dataset.split(split):
        image, mask = out / "image.tif", out / "mask.tif"
        # GeoDeep cannot write the mask of a JPEG-compressed image, so both get a lossless copy.
        rasterio.shutil.copy(scene.image[0], image, driver="GTiff", tiled=True, compress="deflate")
        own = ["--out", out / "predict" / f"{scene.id}.tif", "--overwrite"]
        commands = {
            "predict": [sys.executable, "-m", "rsseg_tf", "predict", ours, image, *own],
            "GeoDeep": [program, image, model, "--output-type", "mask", "--output", mask],
        }
        for name, command in commands.items():
            seconds[name] += timed(subprocess.run, command, check=True, capture_output=True)[0]
        # Its map is at the model's pixel size.
        with rasterio.open(image) as source, rasterio.open(mask) as coarse:
            grid = Grid.of(source)
            with WarpedVRT(coarse, **grid.profile()) as fine:
                write_raster(out / "GeoDeep" / f"{scene.id}.tif", grid, fine.read(1), dataset.table)
    rows: Rows = [("program", "seconds", "mean IoU")]
    for name, time in seconds.items():
        score = rsseg_tf.evaluate(dataset, out / name, split=split)["full"]["mean_iou"]
        rows.append((name, f"{time:.1f}", f"{score:.3f}"))
    return rows


def growth(run: Path, dataset: Dataset, split: str, out: Path, least: int) -> Rows:
    """Repeat the split's last image, to two sizes."""
    costs: dict[str, list[tuple[float, float]]] = {}
    sides = (least, round(least * 10**0.5))
    for side in sides:
        file = write_repeated(out / f"repeated-{side}.tif", dataset.split(split)[-1].image, side)
        squared = {"objects": out / "all.gpkg", "regularize": True}
        for label, name, arguments, options in (
            ("predict --objects --regularize", "predict", (run, file, out / "all.tif"), squared),
            (
                "vectorize --simplify 0.3",
                "vectorize",
                (out / "all.tif", out / "all.gpkg"),
                {"simplify": 0.3},
            ),
        ):
            costs.setdefault(label, []).append(isolated(cost, name, arguments, options))
    return growth_rows(costs, sides)


def command(
    run: Annotated[Path, Argument(help="A run that has learnt objects.")],
    dataset: Annotated[Path, Argument(help="Its dataset file.")],
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    geodeep: Annotated[Path | None, Option(help="That program, installed on its own.")] = None,
    sizes: Annotated[bool, Option(help="Also time it at ten times the pixels.")] = False,
    out: Annotated[Path, Option(help="For maps and polygons.")] = Path("runs/footprints"),
) -> None:
    """Measure the figures on objects. Run nothing else meanwhile."""
    given = (run, rsseg_tf.load_dataset(dataset), split, out)
    tables = [objects(*given)]
    tables += [against_geodeep(*given, geodeep)] if geodeep else []
    tables += [growth(*given, side) for side in SIDES] if sizes else []
    print(*(table(header, rows) for header, *rows in tables), sep="\n\n")


if __name__ == "__main__":
    run_script(command)
