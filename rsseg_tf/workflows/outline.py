"""`outline`: a polygon for each box or point on an image."""

import math
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Unpack

import numpy as np
import shapely

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import View
from rsseg_tf.drafting.band_survey import survey_bands
from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.inference.image_input import ImageInput, as_mosaic
from rsseg_tf.inference.options import ImageOptions
from rsseg_tf.outlining.network import Sam
from rsseg_tf.outlining.outliner import OBJECT_SIDE, Outline, Outliner
from rsseg_tf.outlining.prompt_file import PromptFile, read_prompts
from rsseg_tf.outlining.prompts import Prompt, longer_side
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.support.console import note, report_findings, tracking
from rsseg_tf.support.findings.finding import Finding, keeping_findings
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.vector.polygons.areas import ground_areas
from rsseg_tf.vector.polygons.regularizer import Regularizer
from rsseg_tf.vector.writing.layer_file import Layer, LayerFile, check_layer_file
from rsseg_tf.vector.writing.output_crs import OutputCrs

PRECISIONS = ("auto", "float32", "int8")
RESERVED = ("fid", "geom", "score", "area")  # by a GeoPackage, and by us
LEAST_KEPT = 0.7  # of its area, or an outline does not give way to its neighbours


@spelt_out
def outline(
    image: StrPath | Sequence[StrPath],
    prompts: StrPath,
    out: StrPath,
    *,
    regularize: bool = False,
    size: float | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: OutputCrs = None,
    pretrained: StrPath = "published",
    precision: str = "auto",
    silence: Sequence[str] = (),
    overwrite: bool = False,
    **options: Unpack[ImageOptions],
) -> Path:
    """Write the outline of the object in each box, or under each point, of the file `prompts`.

    Each polygon has the fields of its prompt, SAM's `score`, and its `area`. `out` is a
    GeoPackage, GeoJSON, Shapefile or KML file, in the system `crs`.

    `regularize` straightens edges and squares corners. `size` is about how long the objects under
    points are: in metres, or in pixels if the image has no pixel size. `pretrained` is the source
    of SAM 2.1's weights. The other options are as for `predict`.
    """
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"--size must be more than 0; got {size:g}")
    if precision not in PRECISIONS:
        raise InputError(unknown("precision", precision, PRECISIONS))
    source, target = as_source(prompts), as_path(out)
    with keeping_findings(silence), ExitStack() as stack:
        reader = _open(stack, image, options)
        grid, name = reader.native, reader.scene.image[0]
        areas = [area.path for area in reader.scene.areas if area.path]
        check_layer_file(target, [source, *reader.scene.image, *areas], overwrite, crs=crs)
        file = read_prompts(source, grid, name, layer, encoding)
        fields = _renamed(file.fields)
        types = {own: values.dtype.type for own, values in fields.items()}
        layers = [Layer("Polygon", types | {"score": float, "area": float}, "")]
        (result := LayerFile(stack, target, layers, crs)).use(grid.ground_crs, name)
        outliner = Outliner(stack, reader, Sam(pretrained, precision, strict=True))
        found = _outlines(outliner, file.prompts, size and size / (grid.pixel_size or 1))
        _report_unused(file, found, source)
        rows = sorted(found)
        shapes = np.array([found[row].polygon for row in rows], object)
        shapes = _squared(shapes, target, grid) if regularize else shapes
        own = [np.round([found[row].score for row in rows], 3), ground_areas(shapes, grid)]
        result.add(file.as_drawn(shapes, grid), [*(each[rows] for each in fields.values()), *own])
        note(f"{result.publish():,} polygon(s)")
    return target


def _report_unused(file: PromptFile, found: Collection[int], source: InputPath) -> None:
    why = "lie on nodata or outside the area, or show no object"
    if not found:
        raise InputError(f"{source}: all of its shapes on the image {why}")
    for is_on, cause in ((False, "are empty or not on the image"), (True, why)):
        rows = (at for at, own in enumerate(file.prompts) if bool(own) == is_on and at not in found)
        if ids := [file.ids[row] for row in rows]:
            remark = f"{len(ids)} shape(s) {cause}, and have no polygon: {listing(ids)}"
            note(Finding("unused-input", remark, file=source))


def _open(
    stack: ExitStack, image: StrPath | Sequence[StrPath], options: ImageOptions
) -> SceneReader:
    if (images := ImageInput.of(image, options)).dataset:
        raise InputError(
            f"{images.dataset.path}: this takes one image, or a folder of its tiles; not a dataset"
        )
    scenes = images.scenes(None, tiles=True)
    view = View((tuple(survey_bands(scenes).names),))
    scene = scenes[0] if len(scenes) == 1 else as_mosaic(scenes, scenes[0].id, view)
    (reader := SceneReader(stack, scene, view)).require_region()
    if height := scene.ndsm or scene.dsm:
        note(Finding("unused-input", "outlines follow the colours alone", file=height))
    report_findings(reader.notes)
    return reader


def _outlines(
    outliner: Outliner, prompts: Sequence[Prompt | None], size: float | None
) -> dict[int, Outline]:
    """Go window by window, so that each is embedded once however few stay in memory."""
    jobs = [(at, own, None if own.box else size) for at, own in enumerate(prompts) if own]
    jobs.sort(key=lambda job: outliner.first_window(*job[1:]))
    outliner.sam.load()
    with tracking("outlining", jobs) as each:
        return {at: found for at, own, hint in each if (found := outliner.outline(own, hint))}


def _squared(shapes: np.ndarray, target: Path, grid: Grid) -> np.ndarray:
    """Neighbours give way to each other, but an object within another one stays whole."""
    result, left = shapes.copy(), np.arange(len(shapes))
    grain = float(np.median([longer_side(own.bounds) for own in shapes])) / OBJECT_SIDE
    while len(left):
        with ExitStack() as stack:
            squared = Regularizer(stack, target, grid, grain).squared(shapes[left])
        is_whole = shapely.area(squared) >= LEAST_KEPT * shapely.area(shapes[left])
        result[left[is_whole]] = squared[is_whole]
        left = left[~is_whole] if is_whole.any() else left[:0]
    return result


def _renamed(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Most formats do not tell names apart by their case."""
    taken, renamed = set(RESERVED), {}
    for name, values in fields.items():
        free = name
        while free.lower() in taken:
            free = f"prompt_{free}"
        if free != name:
            note(f"the prompts' field '{name}' is written as '{free}'")
        taken.add(free.lower())
        renamed[free] = values
    return renamed
