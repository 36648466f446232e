"""The layers of shapes that label each scene of a draft, and their order."""

import re
from dataclasses import replace

import numpy as np
import shapely

from rsseg_tf.audit.labels import covered_classes
from rsseg_tf.datasets.dataset import stacked, with_shared_labels
from rsseg_tf.datasets.image_files import could_be_data
from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.drafting.raster_survey import LabelSurvey
from rsseg_tf.raster.scene import Scene, VectorLabel, label_files
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.labels import LabelShapes
from rsseg_tf.vector.shapes.layers import holds_shapes, layer_names


def with_options(scenes: list[Scene], survey: LabelSurvey) -> list[Scene]:
    """Give each vector label its options, and the lowest of a scene's the background."""
    if not survey.options:
        return scenes
    result = []
    for scene in scenes:
        image = pure_path(scene.image[0]).as_posix()
        layers = [
            VectorLabel(path, image=image, **own)
            for path in label_files(scene.label)
            for own in survey.options[path]
        ]
        layers = _smallest_on_top(replace(scene, label=stacked(layers)), layers)
        layers[0] = replace(layers[0], background=survey.background)
        result.append(replace(scene, label=stacked(layers)))
    return with_shared_labels(result)


def _smallest_on_top(scene: Scene, layers: list[VectorLabel]) -> list[VectorLabel]:
    """Of layers that overlap, the one with the larger shapes is the ground under the other."""
    if len(layers) < 2 or any(layer.mask for layer in layers):
        return layers
    with open_scene(scene) as reader:
        if not covered_classes(reader):
            return layers
        areas = [shapely.area(LabelShapes(own, reader.native).polygons) for own in layers]
    sizes = [np.median(own) if len(own) else 0 for own in areas]
    return [layers[index] for index in np.argsort(np.negative(sizes), kind="stable")]


def area_among(labels: InputPath) -> InputPath | None:
    """Return the file that holds the ground that was labelled, if the labels have one."""
    if labels.is_dir():
        names: dict[str, InputPath] = {
            p.stem: p
            for p in list[InputPath](labels.iterdir())
            if could_be_data(p) and holds_shapes(p)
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
