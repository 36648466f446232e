"""`refine`: from an image and stored probabilities to a map."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.io import DatasetReader

from rsseg_tf.crf.blocks import Guide, block_side, refine_blocks
from rsseg_tf.crf.settings import TUNED_FILE, choose_settings, read_tuned
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.raster.bands.choice import BandNaming
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import check_map_name, map_writer, stored_record, stored_table
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.raster.reading.pixels import ArrayPixels, Pixels
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support import limits
from rsseg_tf.support.console import collecting_findings, progress
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_output
from rsseg_tf.support.remote.remote_file import InputPath, as_source

_HANDED_ON = ("area", "self_trained")  # from the record of the probabilities to that of the map


def refine(
    image: StrPath | np.ndarray,
    probabilities: StrPath | np.ndarray,
    out: StrPath | None = None,
    *,
    method: str = "crf",
    run: StrPath | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    silence: Sequence[str] = (),
) -> Path | np.ndarray:
    """Refine probabilities with `method`, "crf" or "superpixel-crf", guided by the image.

    Files give a map at `out`; arrays (H, W, bands) and (H, W, classes) give (H, W) labels.
    `settings` overrides the parameters tuned for `run`, or those noted in the probabilities.
    The map records the stops that were silenced for the probabilities, or here by `silence`.
    """
    if run is not None and not (as_source(run) / TUNED_FILE).is_file():
        raise InputError(f"{run}: has no tuned CRF parameters; run `rsseg-tf tune-crf` first")
    tuned = read_tuned(as_source(run)) if run is not None else {}
    if isinstance(image, np.ndarray) and isinstance(probabilities, np.ndarray) and out is None:
        return _refine_array(image, probabilities, method, tuned, settings)
    if isinstance(image, np.ndarray) or isinstance(probabilities, np.ndarray) or out is None:
        raise InputError("give two files and `out`, or two arrays and no `out`")
    image_path, source, target = as_source(image), as_source(probabilities), as_path(out)
    check_map_name(target)
    check_output(target, local_inputs([image_path, source]), overwrite)
    with ExitStack() as stack:
        log = stack.enter_context(keeping_findings(silence))
        raster = stack.enter_context(open_raster(source, limits.CLASSES))
        record, grid = stored_record(raster), Grid.of(raster)
        log.inherit(record.get("silenced", ()))
        pixels = _guiding_image(stack, image_path, record)
        if raster.count < 2:
            raise InputError(
                f"{source}: has one band, not one for each class; "
                "write it with predict --probabilities"
            )
        pixels.grid.check_same(image_path, grid, source)
        chosen = choose_settings(
            method, tuned or record.get("tuned", {}), settings, record.get("crf_engine", "numba")
        )
        table = stored_table(raster) or _table_from_bands(raster)
        guide, boxes = Guide(pixels, chosen), grid.box.blocks(block_side(raster.count, chosen))
        place = pixels.grid if pixels.grid.placed or pixels.grid.control else grid
        made_by = {"refined_by": method} | {k: record[k] for k in _HANDED_ON if k in record}
        writer = map_writer(stack, target, place.with_pixel_size(grid.pixel_size), table, made_by)

        def read(box: Box) -> np.ndarray:
            with reading(source):
                return _checked(raster.read(window=box.window), raster.nodata, source)

        with progress("refining", grid.box.area) as advance:
            for box, labels in refine_blocks(boxes, read, guide, grid.box, method, chosen):
                writer.write(box, labels)
                advance(box.area)
        writer.publish()
    return target


def _guiding_image(stack: ExitStack, path: InputPath, record: Mapping[str, Any]) -> Pixels:
    """Return the bands that `predict` found in the image; of any other image, all its bands."""
    if "bands" in record:
        stated = record.get("stated_bands")
        view = View((tuple(record["bands"]),), BandNaming(by_position=True))
        scene = Scene("", (path,), bands=stated and tuple(stated))
        # `predict` has reported how these bands are found.
        with suppress(InputError), collecting_findings():
            return SceneReader(stack, scene, view).image
    return SceneReader(stack, Scene("", (path,))).image


def _table_from_bands(raster: DatasetReader) -> ClassTable:
    named = all(raster.descriptions) and len(set(raster.descriptions)) == raster.count
    names = raster.descriptions if named else [f"class_{index}" for index in range(raster.count)]
    return ClassTable.from_names(list(names))


def _checked(values: np.ndarray, nodata: float | None, source: object) -> np.ndarray:
    """Return probabilities that add up to 1, from floats or from integers on any scale."""
    is_float, values = values.dtype.kind == "f", values.astype(np.float32, copy=False)
    total = values.sum(0)
    empty = ~np.isfinite(total) | (total == 0)
    if nodata is not None and not np.isnan(nodata):
        empty |= (values == nodata).all(0)
    total[empty] = np.nan
    usual = 1.0 if is_float or empty.all() else np.nanmedian(total)
    if ((values.min(0) < 0) & ~empty).any() or (np.abs(total / usual - 1) > 0.1).any():
        raise InputError(
            f"{source}: its bands are not probabilities, which are positive and add up to 1; "
            "are these logits, or the image?"
        )
    return values if is_float and not empty.any() else values / total


def _refine_array(
    image: np.ndarray,
    probabilities: np.ndarray,
    method: str,
    tuned: Mapping[str, Any],
    settings: Mapping[str, Any] | None,
) -> np.ndarray:
    pixels, chosen = ArrayPixels(image), choose_settings(method, tuned, settings)
    scene = pixels.grid.box
    if probabilities.ndim != 3 or probabilities.shape[:2] != scene.shape:
        raise InputError(
            f"probabilities must be {(*scene.shape, 'classes')}; got {probabilities.shape}"
        )
    planes, labels = np.moveaxis(probabilities, -1, 0), np.empty(scene.shape, np.uint8)

    def read(box: Box) -> np.ndarray:
        return _checked(planes[:, *box.slices], None, "probabilities")

    boxes = scene.blocks(block_side(len(planes), chosen))
    for box, block in refine_blocks(boxes, read, Guide(pixels, chosen), scene, method, chosen):
        labels[box.slices] = block
    return labels
