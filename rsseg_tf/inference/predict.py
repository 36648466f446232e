"""`predict`: from scenes to maps."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Unpack, overload

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError
from rsseg_tf.inference.arrays import predict_array
from rsseg_tf.inference.image_input import ImageInput, as_mosaic
from rsseg_tf.inference.jobs.batch import run_jobs
from rsseg_tf.inference.jobs.job import check_jobs, names_a_file, plan_jobs
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.support.findings.finding import FindingLog, keeping_findings
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.outputs import StrPath, as_path


@overload
def predict(
    model: StrPath, image: np.ndarray, out: None = None, *, probabilities: Literal[True],
    **options: Unpack[PredictOptions],
) -> tuple[np.ndarray, np.ndarray]: ...  # fmt: skip
@overload
def predict(
    model: StrPath, image: np.ndarray, out: None = None, *,
    probabilities: Literal[False] | None = None,
    **options: Unpack[PredictOptions],
) -> np.ndarray: ...  # fmt: skip
@overload
def predict(
    model: StrPath, image: np.ndarray, out: None = None, *, probabilities: bool,
    **options: Unpack[PredictOptions],
) -> np.ndarray | tuple[np.ndarray, np.ndarray]: ...  # fmt: skip
@overload
def predict(
    model: StrPath, image: StrPath | Sequence[StrPath] | Dataset, out: StrPath, *,
    probabilities: StrPath | Literal[False] | None = None,
    **options: Unpack[PredictOptions],
) -> Path | list[Path]: ...  # fmt: skip
@spelt_out
def predict(
    model: StrPath,
    image: StrPath | Sequence[StrPath] | Dataset | np.ndarray,
    out: StrPath | None = None,
    *,
    probabilities: StrPath | bool | None = None,
    **options: Unpack[PredictOptions],
) -> Path | list[Path] | np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Map an image, several images, a dataset's split (by default "test"), or an array.

    Returns the map's path if `out` names a file, and the list of maps if it names a folder. In a
    folder, maps that this model and these settings made already are skipped.

    An array (H, W, bands) gives (H, W) labels, or with `probabilities=True` the pair of labels
    and (H, W, classes) probabilities. Its heights are arrays too, or its last channels.

    An image is read at the model's pixel size, unless `resample` is false. `pixel_size` states the
    metres of an image that has none, and `bands` names its bands in their order. `area`, a vector
    file or (west, south, east, north), limits what is mapped; the rest of the map is nodata.

    Any input may be an https:// or s3:// URL. With `mosaic`, the images are adjoining tiles,
    and are mapped as one scene into one file.

    `objects` names a vector file that gets one polygon for each object of the classes that have
    `objects: true`, and one point for each of those with `points: true`. `regularize` straightens
    the polygons' edges and squares their corners. Objects whose confidence is under
    `min_confidence`, by default the model's own, are left out of that file. One that crosses the
    border between two images is written once. `crs` is that file's CRS, as in `vectorize`.

    A flat black or white border is nodata, unless `keep_border` says that it is ground.

    A scene whose map may well be wrong is skipped, and `Stop` is raised once the others are mapped.
    `silence` lists the codes of the stops that you have checked, which the maps then record.

    `precision` is "float32", "int8" or "bfloat16". By default a CPU runs DINOv2's matrix products
    in 8 bits, and all else in float32.

    `crf` overrides CRF settings. `scheduler` is the address of a Dask scheduler, whose workers
    each map `block` x `block` pixels at a time.
    """
    with keeping_findings(options["silence"]) as log:
        return _predict(model, image, out, probabilities, options, log)


def _predict(
    model: StrPath,
    image: StrPath | Sequence[StrPath] | Dataset | np.ndarray,
    out: StrPath | None,
    probabilities: StrPath | bool | None,
    options: PredictOptions,
    log: FindingLog,
) -> Path | list[Path] | np.ndarray | tuple[np.ndarray, np.ndarray]:
    images = ImageInput.of(image, options, options["split"], options["split_set"])
    log.silence(images.dataset.silence if images.dataset else ())
    dataset, mosaic, regularize = images.dataset, options["mosaic"], options["regularize"]
    objects, min_confidence = options["objects"], options["min_confidence"]
    for flag, is_given in (
        ("--regularize", regularize),
        ("--min-confidence", min_confidence is not None),
        ("--crs", options["crs"] is not None),
    ):
        if is_given and objects is None:
            raise InputError(f"{flag} changes the file of --objects, so give that too")
    if min_confidence is not None and not 0 <= min_confidence <= 1:
        raise InputError(f"--min-confidence must be from 0 to 1; got {min_confidence}")
    if mosaic and (dataset or not (out and names_a_file(as_path(out)))):
        raise InputError("--mosaic takes images or a folder of them, and --out MAP.tif")
    predictor = Predictor.load(model, dataset, **options)
    if isinstance(image, np.ndarray):
        if out is not None or not isinstance(probabilities, bool | None):
            raise InputError(
                "an array has no place on the ground, so its result is returned, not written"
            )
        return predict_array(predictor, image, bool(probabilities), options)
    if out is None or probabilities is True:
        raise InputError("with image files, `out` is needed, and `probabilities` is a path")
    target, scenes = as_path(out), images.scenes(predictor.metadata, "test", mosaic)
    if mosaic:
        scenes = [as_mosaic(scenes, target.stem, predictor.view)]
    jobs = plan_jobs(scenes, target, as_path(probabilities) if probabilities else None)
    inputs = [*(dataset.files if dataset else ()), *(f for scene in scenes for f in scene.files)]
    check_jobs(jobs, inputs)
    maps = run_jobs(predictor, jobs, not names_a_file(target), options, log)
    return target if names_a_file(target) else maps
