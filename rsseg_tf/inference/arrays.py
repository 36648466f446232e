"""Mapping an array that is in memory."""

from typing import Any

import numpy as np

from rsseg_tf.datasets.options import stated_bands, stated_metres
from rsseg_tf.datasets.reader import beyond_resampling, viewed_grid
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.domain_shift import array_remarks
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.inference.predictor import InputPixels, Predictor
from rsseg_tf.raster.bands.choice import Band, BandNaming, choose_bands
from rsseg_tf.raster.reading.pixels import ArrayPixels, ResampledPixels
from rsseg_tf.support.console import report_findings


def predict_array(
    predictor: Predictor, image: np.ndarray, keep: bool, options: PredictOptions
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Return (H, W) labels, and with `keep` also (H, W, classes) probabilities."""
    source = _source(predictor, image, options)
    report_findings(array_remarks(predictor.metadata, source.pixels, image.dtype == np.uint8))
    predictor = predictor.calibrated(source.pixels, source.pixels.grid.box, "the array")
    labels = np.empty(image.shape[:2], np.uint8)
    probabilities = np.empty(
        (*labels.shape, len(predictor.metadata.table) if keep else 0), np.float32
    )
    for box, values, kind in predictor.map_region(source, source.image.grid.box, keep):
        if kind == "labels":
            labels[box.slices] = values
        else:
            probabilities[box.slices] = np.moveaxis(values, 0, -1)
    return (labels, probabilities) if keep else labels


def _source(predictor: Predictor, image: np.ndarray, options: PredictOptions) -> InputPixels:
    if options["area"] is not None:
        raise InputError("an array has no place on the ground, so it takes no `area`; slice it")
    if options["objects"] is not None or options["mosaic"]:
        raise InputError("`objects` and `mosaic` need image files, not an array")
    metadata, view, stated = predictor.metadata, predictor.view, stated_bands(options["bands"])
    image = np.ma.atleast_3d(image) if np.ma.isMaskedArray(image) else np.atleast_3d(image)
    heights: dict[str, Any] = {"dsm": options["dsm"], "ndsm": options["ndsm"]}
    given = [heights[name] for name in metadata.height_names if heights[name] is not None]
    count = image.shape[-1] - (0 if given else len(metadata.heights))
    has_layout = stated is not None or count in map(len, view.layouts)
    fits = all(np.shape(height) == image.shape[:2] for height in given)
    if (
        image.ndim != 3
        or not has_layout
        or not fits
        or len(given) not in (0, len(metadata.heights))
    ):
        names = listing([channel.name for channel in metadata.channels], 20)
        raise InputError(f"the model takes an array (H, W, channels) of {names}; got {image.shape}")
    choice = choose_bands("the array", [Band()] * count, view.layouts, BandNaming(stated=stated))
    picks = [choice.picks[choice.names.index(name)] for name in metadata.band_names]
    planes = given or list(np.moveaxis(image[..., count:], -1, 0))
    guide, pixels = (
        ArrayPixels(image[..., :count], choice.picks),
        ArrayPixels(image[..., :count], picks, planes),
    )
    size = stated_metres("pixel_size", options["pixel_size"])
    sides = (size, size) if size else None
    if beyond_resampling(sides, view.pixel_size):
        raise InputError(f"pixel_size {size} is too far from the model's, {view.pixel_size} m")
    grid = viewed_grid(pixels.grid, sides, view)
    if grid is pixels.grid:
        return InputPixels(pixels, guide, None)
    return InputPixels(ResampledPixels(pixels, grid), guide, lambda box: guide.read(box)[1])
