"""Spots among shapes, which show that those are samples, whatever lies between them."""

import re
from collections import defaultdict

import numpy as np
import shapely

from rsseg_tf.audit.label_checks.sample import shape_layers
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.vector.shapes.coordinates import into_pixels
from rsseg_tf.vector.shapes.database import is_database
from rsseg_tf.vector.shapes.layers import open_layer
from rsseg_tf.vector.shapes.roles import Role, role_of

BRUSH_TURN, BRUSH_CORNERS = np.radians(20), 16  # a brush's round ends have many shallow corners
THE_REST = re.compile(r"others?|rest|background|negative|(not|non|no) .+")
FEW, SCANT = 5, 0.05  # so many spots of the rest, on no more than this share of the ground


def spotted_classes(reader: SceneReader, table: ClassTable) -> set[str] | None:
    """Return the classes whose shapes are mere spots, or None if the scene has no shapes.

    Those of other classes than objects say nothing if an area says where all was labelled.
    """
    shapes, strokes, fill = defaultdict[str, list](list), defaultdict[str, int](int), None
    for label, found in shape_layers(reader, table):
        fill, is_painted = fill or label.background, _holds_strokes(label)
        for value, shape in zip(found.values, into_pixels(found.polygons, found.grid), strict=True):
            shapes[name := folded(value or label.burn or "")].append(shape)
            strokes[name] += is_painted and _is_round(shape)
        for index, place in zip(found.points.indices, found.points.xy, strict=True):
            shapes[folded(table.names[index])].append(shapely.Point(place))
    classes = {folded(own.name): own for own in table.classes if shapes[folded(own.name)]}
    if not classes:
        return None
    spotted = {name for name in classes if 2 * strokes[name] > len(shapes[name])}
    if reader.scene.areas:
        return {classes[name].name for name in spotted if classes[name].objects}
    rest = {name for name in classes if THE_REST.fullmatch(name) or name == folded(fill or "")}
    objects = [s for name in classes.keys() - rest if classes[name].objects for s in shapes[name]]
    if fill and objects:
        ground = reader.native.box.area
        spotted |= {name for name in rest if _are_spots(shapes[name], objects, ground)}
    return {classes[name].name for name in spotted}


def _holds_strokes(label: VectorLabel) -> bool:
    if not is_database(label.path):
        return False
    return role_of(open_layer(label.path, label.layer).name) is Role.SPOT


def _is_round(shape: shapely.Geometry) -> bool:
    """The page stores among its strokes also the polygons that were traced corner by corner."""
    steps = np.diff(shapely.get_coordinates(shape) @ (1, 1j))
    turns = np.abs(np.angle(steps[1:] * steps[:-1].conj()))
    return bool((turns < BRUSH_TURN).sum() >= BRUSH_CORNERS)


def _are_spots(rest: list[shapely.Geometry], objects: list[shapely.Geometry], ground: int) -> bool:
    """Who labels everything has no need to mark other ground, but to cut a yard out of an object.

    Shapes of the objects' own size may be further objects, of a kind that has no name.
    """
    sizes = shapely.area(np.delete(rest, shapely.STRtree(objects).query(rest, "intersects")[0]))
    if len(sizes) < max(FEW, len(rest) / 2):
        return False
    are_small = 2 * np.median(sizes) < np.median(shapely.area(objects))
    return bool(are_small and sizes.sum() < SCANT * ground)
