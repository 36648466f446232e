"""python -m benchmarks.corrections RUN DATASET SCENE: `teach --from`, there and elsewhere."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
import rasterio
from skimage.draw import disk
from typer import Argument, Option

import rsseg_tf
from benchmarks.pretend_user import RADIUS, Dab, PretendUser
from benchmarks.timers import Rows
from rsseg_tf.cli.shell import run_script
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.support.console import table

ROUNDS, EACH = 3, 10
AWAY = 4 * RADIUS  # from a correction's middle, in the pixels that are learnt from


def _read(file: Path | list[Path]) -> np.ndarray:
    with rasterio.open(file) as raster:
        return raster.read(1)


def command(
    run: Annotated[Path, Argument(help="The model to correct.")],
    dataset: Annotated[Path, Argument(help="Its dataset file.")],
    scene: Annotated[str, Argument(help="The id of the scene to correct it on.")],
    split: Annotated[str, Option(help="That scene's split, whose others are scored too.")] = "val",
    out: Annotated[Path, Option(help="For the samples, the run and the maps.")] = Path(
        "runs/corrections"
    ),
) -> None:
    """Let the true labels mark the ten largest errors, three times over."""
    data = rsseg_tf.load_dataset(dataset)
    own, maps = data.scenes[scene], out / "maps"
    with ExitStack() as stack:
        reader = Predictor.load(run).open(stack, own)
        user = PretendUser(data, own, shrink := reader.native.width / reader.grid.width)

    def mapped(model: Path) -> dict[str, list[float]]:
        rsseg_tf.predict(model, data, maps, split=split, overwrite=True)
        scenes = rsseg_tf.evaluate(data, maps, split=split)["scenes"]
        return {key: [c["iou"] for c in s["full"]["classes"].values()] for key, s in scenes.items()}

    before, labels, dabs = mapped(run), [_read(maps / f"{scene}.tif")], list[Dab]()
    for _ in range(ROUNDS):
        file = user.save(dabs := dabs + user.corrections(labels[-1], EACH), out / "samples.gpkg")
        taught = rsseg_tf.teach(
            own.image, file, out / "run", from_model=run, ndsm=own.ndsm, overwrite=True
        )
        labels.append(_read(taught / "map.tif"))
    away = np.ones(user.truth.shape, bool)
    for dab in dabs:
        away[disk((dab.row, dab.column), AWAY * shrink, shape=away.shape)] = False
    scores = [
        (f"{scene}, away from the corrections", EACH * number, user.ious(found[away], away))
        for number, found in enumerate(labels)
    ]
    for key, after in mapped(taught).items():
        scores += [(key, 0, np.array(before[key], float)), (key, len(dabs), np.array(after, float))]
    rows: Rows = [(where, str(n), *(f"{iou:.3f}" for iou in ious)) for where, n, ious in scores]
    print(table(("IoU on", "corrections", *data.table.names), rows))


if __name__ == "__main__":
    run_script(command)
