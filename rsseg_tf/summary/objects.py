"""Points and polygons from any number of layers, and their number and area in zones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, unknown
from rsseg_tf.raster.class_names import one_spelling, respellings
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.legends import style_colours
from rsseg_tf.summary.georeferencing import Georeferencing
from rsseg_tf.summary.space import placing
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.fields import CLASS_NAME_FIELDS
from rsseg_tf.vector.lon_lat import as_drawn
from rsseg_tf.vector.polygons.areas import square_metres
from rsseg_tf.vector.shapes.layers import Layer, layer_names
from rsseg_tf.vector.writing.geopackage import default_style

NAMELESS = "object"


@dataclass
class Objects:
    """The points, or the polygons, of one class in one layer."""

    layer: Layer
    name: str
    crs: CRS | None
    places: np.ndarray  # (N, 2) in `crs`: each point, or a point inside each polygon
    polygons: np.ndarray | None  # in the common space
    areas: np.ndarray
    is_counted: np.ndarray  # false for one that an earlier layer holds too


def _class_field(layer: Layer, given: str | None) -> str | None:
    if given in layer.fields:
        return given
    fields = {own.lower(): own for own in layer.fields}
    return next((fields[own] for own in CLASS_NAME_FIELDS if own in fields), None)


def _field_notes(fields: dict[Layer, str | None], given: str | None) -> Iterator[Finding]:
    for layer, field in fields.items():
        if layer.fields and field not in ("class", given or "class"):
            read = f"its classes are read from '{field}'" if field else "its shapes are one class"
            yield Finding("class-field", f"{read}; --field names the field", file=layer.path)


def _name_without_field(layer: Layer, known: Sequence[str]) -> str:
    if len(layer_names(layer.path)) > 1:
        return layer.name
    return known[0] if len(known) == 1 else NAMELESS


def _inner_points(polygons: np.ndarray) -> np.ndarray:
    points = shapely.centroid(polygons)
    outside = ~shapely.contains_xy(polygons, *shapely.get_coordinates(points).T)
    points[outside] = shapely.point_on_surface(polygons[outside])
    return shapely.get_coordinates(points)


def _of_class(layer: Layer, name: str, shapes: np.ndarray, ground: Georeferencing) -> Objects:
    crs = ground.crs_of(layer)
    if shapely.get_dimensions(shapes[0]) == 0:  # each part of a multipoint is an object
        places, polygons = shapely.get_coordinates(shapes), None
        areas = np.zeros(len(places))
    else:
        shapes = (shapes := as_drawn(shapes, crs))[shapely.area(shapes) > 0]
        with placing(layer.path):
            places, polygons = _inner_points(shapes), ground.space.take(shapes, crs)
            areas = square_metres(shapes, crs) if crs else ground.space.areas(shapes)
    return Objects(layer, name, crs, places, polygons, areas, np.ones(len(places), bool))


def read_objects(
    layers: Sequence[Layer], field: str | None, tables: Sequence[ClassTable], ground: Georeferencing
) -> tuple[list[Objects], dict[str, bool]]:
    """Return the objects, and each class that was looked for with whether it has polygons.

    Such a class may have no object at all: the maps' `tables` or a layer's style name it.
    """
    if field and layers and not any(field in layer.fields for layer in layers):
        raise InputError(f"{layers[0].path}: --field: {unknown('field', field, layers[0].fields)}")
    known = list(dict.fromkeys(name for table in tables for name in table.names))
    expected = {
        0: list(dict.fromkeys(own.names[i] for own in tables for i in own.point_indices)),
        2: list(dict.fromkeys(own.names[i] for own in tables for i in own.object_indices)),
    }
    found, classes = [], dict[str, bool]()
    fields = {layer: _class_field(layer, field) for layer in layers}
    report_findings(_field_notes(fields, field))
    for layer in layers:
        features = layer.read(fields[layer])
        report_findings(features.notes)
        shapes, texts = ground.upright(features.shapes), np.array(features.values, object)
        is_shape = ~shapely.is_empty(shapes) & np.isfinite(shapely.bounds(shapes)).all(1)
        kinds = np.where(is_shape, shapely.get_dimensions(shapes), -1)
        if left := int(np.isin(kinds, (-1, 1)).sum()):
            remark = f"{left:,} line(s) or empty shape(s) are not counted"
            note(Finding("unused-input", remark, file=layer.path))
        styled = list(style_colours(default_style(layer.path, layer.name)))
        for kind in (0, 2):
            own, names = shapes[kinds == kind], texts[kinds == kind]
            is_other = ("Polygon", "", "Point")[kind] in (layer.geometry or "")
            if is_other or not (len(own) or layer.is_empty):
                continue
            nameless = NAMELESS if any(names) else _name_without_field(layer, expected[kind])
            names = np.array([name or nameless for name in names], object)
            spelt = one_spelling(names, [*known, *classes])
            report_findings(respellings(spelt, layer.path))
            names = np.array([spelt[name] for name in names], object)
            held = sorted(set(spelt.values()))
            found += [_of_class(layer, name, own[names == name], ground) for name in held]
            lists = (names for names in (styled, expected[kind]) if set(held) <= set(names))
            for name in next(filter(None, lists), held):
                classes[name] = classes.get(name, False) or kind == 2
    if layers and not classes:
        classes[NAMELESS] = False
    return [own for own in found if len(own.places)], classes
