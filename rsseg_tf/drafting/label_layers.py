"""The layers of shapes that label each scene of a draft, and their order."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import shapely

from rsseg_tf.audit.label_checks.overlaps import Overlap, shape_overlaps
from rsseg_tf.audit.label_checks.sample import ACROSS, SIDE, shape_layers
from rsseg_tf.audit.sample import sample_squares
from rsseg_tf.datasets.dataset import stacked, with_shared_labels
from rsseg_tf.datasets.image_files import could_be_data
from rsseg_tf.datasets.reader import SceneReader, open_scene
from rsseg_tf.drafting.file_search import is_table
from rsseg_tf.drafting.raster_survey import LabelSurvey
from rsseg_tf.errors import listing
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.scene import Scene, VectorLabel, label_files, layers_of
from rsseg_tf.support.console import note, tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.layers import holds_shapes, layer_names
from rsseg_tf.vector.shapes.tables import has_coordinates


def with_options(scenes: list[Scene], survey: LabelSurvey, table: ClassTable) -> list[Scene]:
    """Give each vector label its options, and the lowest of a scene's the background."""
    if not survey.options:
        return scenes
    with tracking("ordering labels", scenes) as each:
        result = [_with_layers(scene, survey, table) for scene in each]
    if files := [o.path for s in result for o in layers_of(s.label) if _is_sorted(o)]:
        remark = "some shapes lie wholly under later ones, so the smallest are put on top"
        note(Finding("label-reading", remark, file=listing(dict.fromkeys(files), 2)))
    return with_shared_labels(result)


def _with_layers(scene: Scene, survey: LabelSurvey, table: ClassTable) -> Scene:
    image = pure_path(scene.image[0]).as_posix()
    files = label_files(scene.label)
    layers = [
        VectorLabel(path, image=image, **own)
        for path in files
        for own in survey.options.get(path, ())
    ]
    if rasters := [path for path in files if path not in survey.options]:
        return replace(scene, label=stacked([*rasters, *layers]))
    # Points cover nothing, so they come last.
    counted = [table.names[index] for index in table.point_indices]
    has_masks = any(own.mask for own in layers)
    points = [own for own in layers if own.burn in counted or (has_masks and not own.mask)]
    layers = [own for own in layers if own not in points]
    if len(table.area_indices) > 2 and layers:
        layers = _smallest_on_top(replace(scene, label=stacked(layers)), layers, table)
    layers += points
    layers[0] = replace(layers[0], background=survey.background)
    return replace(scene, label=stacked(layers))


def _is_sorted(layer: InputPath | VectorLabel) -> TypeGuard[VectorLabel]:
    return isinstance(layer, VectorLabel) and layer.smallest_on_top


def _smallest_on_top(
    scene: Scene, layers: list[VectorLabel], table: ClassTable
) -> list[VectorLabel]:
    """Of layers that overlap, the one with the larger shapes is the ground under the other.

    Within a layer the order may be meant, unless it leaves nothing to see of some shapes.
    """
    if len(layers) < 2 and (layers[0].mask or layers[0].burn):
        return layers
    with open_scene(scene) as reader:
        if layers[0].mask:
            return _by_size(layers, _mask_sizes(reader, layers))
        drawn = shape_layers(reader, table)
    areas = [shapely.area(shapes.polygons) for _, shapes in drawn]
    sizes = [float(np.median(own)) if len(own) else 0 for own in areas]
    layers = [replace(own, smallest_on_top=_buries(shape_overlaps([(own, s)]))) for own, s in drawn]
    overlap = len(layers) > 1 and any(own.lost >= 4 for own in shape_overlaps(drawn))
    return _by_size(layers, sizes) if overlap else layers


def _buries(overlaps: list[Overlap]) -> bool:
    return bool(2 * sum(own.buried for own in overlaps) > sum(own.hidden for own in overlaps))


def _by_size(layers: list[VectorLabel], sizes: Sequence[float]) -> list[VectorLabel]:
    return [layers[index] for index in np.argsort(np.negative(sizes), kind="stable")]


def _mask_sizes(reader: SceneReader, layers: list[VectorLabel]) -> list[float]:
    table, sizes = ClassTable.from_names(["background", "object"]), list[float]()
    boxes = sample_squares(reader.native.box, SIDE, ACROSS)
    for own in layers:
        with open_scene(replace(reader.scene, label=replace(own, burn="object"))) as alone:
            labels = alone.labels(table)
            sizes.append(sum(int((labels.read(box) == 1).sum()) for box in boxes))
    return sizes


def area_among(labels: InputPath) -> InputPath | None:
    """Return the file that holds the ground that was labelled, if the labels have one."""
    if labels.is_dir():
        names: dict[str, InputPath] = {
            p.stem: p
            for p in list[InputPath](labels.iterdir())
            if (could_be_data(p) and holds_shapes(p)) or (is_table(p) and has_coordinates(p))
        }
    else:
        is_layered = labels.exists() and holds_shapes(labels) and not read_annotation_file(labels)
        names = dict.fromkeys(layer_names(labels) if is_layered else (), labels)
    found = [name for name in names if re.fullmatch(r"(?i)aoi|area|labell?ed([ _]area)?", name)]
    if len(found) != 1 or len(names) < 2:
        return None
    remark = f"'{found[0]}' is taken for the ground that was labelled; if it is a class, rename it"
    note(Finding("layout", remark, file=labels))
    return names[found[0]]
