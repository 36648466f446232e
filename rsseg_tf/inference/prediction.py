"""`predict`: from scenes to maps."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import numpy as np

from rsseg_tf.datasets.dataset import Dataset, is_dataset, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.jobs import image_scenes, names_a_file, plan_jobs
from rsseg_tf.inference.mapper import Mapper
from rsseg_tf.inference.settings import PredictKeywords, PredictSettings
from rsseg_tf.inference.writing import run_jobs
from rsseg_tf.raster.pixels import ArrayPixels
from rsseg_tf.support.outputs import StrPath, as_path


@overload
def predict(
    model: StrPath, image: np.ndarray, out: None = None, *, probabilities: Literal[True],
    ndsm: np.ndarray | None = None, dsm: np.ndarray | None = None,
    **settings: Unpack[PredictKeywords],
) -> tuple[np.ndarray, np.ndarray]: ...  # fmt: skip
@overload
def predict(
    model: StrPath, image: np.ndarray, out: None = None, *,
    probabilities: Literal[False] | None = None,
    ndsm: np.ndarray | None = None, dsm: np.ndarray | None = None,
    **settings: Unpack[PredictKeywords],
) -> np.ndarray: ...  # fmt: skip
@overload
def predict(
    model: StrPath, image: np.ndarray, out: None = None, *, probabilities: bool,
    ndsm: np.ndarray | None = None, dsm: np.ndarray | None = None,
    **settings: Unpack[PredictKeywords],
) -> np.ndarray | tuple[np.ndarray, np.ndarray]: ...  # fmt: skip
@overload
def predict(
    model: StrPath, image: StrPath | Sequence[StrPath] | Dataset, out: StrPath, *,
    split: str | None = None, split_set: str | None = None,
    ndsm: StrPath | None = None, dsm: StrPath | None = None,
    probabilities: StrPath | Literal[False] | None = None,
    **settings: Unpack[PredictKeywords],
) -> Path | list[Path]: ...  # fmt: skip
def predict(
    model: StrPath,
    image: StrPath | Sequence[StrPath] | Dataset | np.ndarray,
    out: StrPath | None = None,
    *,
    split: str | None = None,
    split_set: str | None = None,
    ndsm: StrPath | np.ndarray | None = None,
    dsm: StrPath | np.ndarray | None = None,
    probabilities: StrPath | bool | None = None,
    window: int | None = None,
    overlap: float | None = None,
    tta: bool | None = None,
    refine: str | None = None,
    crf: Mapping[str, Any] | None = None,
    engine: str = "auto",
    scheduler: str | None = None,
    block: int = 4096,
    overwrite: bool = False,
) -> Path | list[Path] | np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Map an image, several images, a dataset's split (by default "test"), or an array.

    Returns the map's path if `out` names a file, and the list of maps if it names a folder. In a
    folder, maps that this model and these settings made already are skipped.

    An array (H, W, bands) gives (H, W) labels, or with `probabilities=True` the pair of labels
    and (H, W, classes) probabilities. Its heights are arrays too, or its last channels.

    `crf` overrides CRF settings. `scheduler` is the address of a Dask scheduler, whose workers
    each map `block` x `block` pixels at a time.
    """
    sources = list(image) if isinstance(image, list | tuple) else [image]
    dataset = None
    if any(map(is_dataset, sources)):
        if len(sources) > 1 or dsm is not None or ndsm is not None:
            raise InputError("a dataset file comes alone, and names its own heights")
        dataset = load_dataset(sources[0], split_set)  # type: ignore[arg-type]
    elif split or split_set:
        raise InputError("--split goes with a dataset file")
    settings = PredictSettings(
        window=window, overlap=overlap, tta=tta, refine=refine, crf=crf, engine=engine,
        scheduler=scheduler, block=block, overwrite=overwrite,
    )  # fmt: skip
    mapper = Mapper.load(model, settings, dataset.bands if dataset else None)
    if isinstance(image, np.ndarray):
        if out is not None or not isinstance(probabilities, bool | None):
            raise InputError(
                "an array has no place on the ground, so its result is returned, not written"
            )
        return _predict_array(mapper, image, {"dsm": dsm, "ndsm": ndsm}, bool(probabilities))
    if (
        out is None
        or probabilities is True
        or isinstance(dsm, np.ndarray)
        or isinstance(ndsm, np.ndarray)
    ):
        raise InputError(
            "with image files, `out` is needed, and heights and probabilities are paths"
        )
    if dataset:
        scenes = dataset.split(split or "test")
    else:
        heights = [as_path(path).absolute() if path else None for path in (dsm, ndsm)]
        scenes = image_scenes([as_path(path) for path in sources], *heights)  # type: ignore[arg-type]
    target = as_path(out)
    jobs = plan_jobs(scenes, target, as_path(probabilities) if probabilities else None)
    run_jobs(mapper, jobs, not names_a_file(target), settings)
    return target if names_a_file(target) else [job.map for job in jobs]


def _predict_array(
    mapper: Mapper, image: np.ndarray, heights: Mapping[str, Any], keep: bool
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    card, image = (
        mapper.card,
        np.ma.atleast_3d(image) if np.ma.isMaskedArray(image) else np.atleast_3d(image),
    )
    given = [heights[name] for name in card.height_names if heights[name] is not None]
    bands = image.shape[-1] - (0 if given else len(card.heights))
    layout = next((n for n in (card.dataset_bands, card.band_names) if len(n) == bands), None)
    fits = all(np.shape(height) == image.shape[:2] for height in given)
    if image.ndim != 3 or layout is None or not fits or len(given) not in (0, len(card.heights)):
        names = listing([channel.name for channel in card.channels], 20)
        raise InputError(f"the model takes an array (H, W, channels) of {names}; got {image.shape}")
    guide = ArrayPixels(image[..., :bands])
    picks = [layout.index(name) for name in card.band_names]
    pixels = ArrayPixels(
        image[..., :bands], picks, given or list(np.moveaxis(image[..., bands:], -1, 0))
    )
    mapper.warn_if_unfamiliar(pixels, "the array")
    labels = np.empty(image.shape[:2], np.uint8)
    probabilities = np.empty((*labels.shape, len(card.table) * keep), np.float32)
    for box, values in mapper.map_region(pixels, guide, pixels.grid.box, keep):
        if values.ndim == 2:
            labels[box.slices] = values
        else:
            probabilities[box.slices] = np.moveaxis(values, 0, -1)
    return (labels, probabilities) if keep else labels
