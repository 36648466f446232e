"""A summary as a GeoPackage of the zones, with a field for each class and measure."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.raster.class_colours import colours_for, to_rgb
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.legends import graduated_style
from rsseg_tf.summary.figures import Column, Figures
from rsseg_tf.summary.inputs import Inputs
from rsseg_tf.summary.zones import OWN_FIELDS
from rsseg_tf.vector.lon_lat import as_drawn, valid_polygons
from rsseg_tf.vector.shapes.coordinates import placed
from rsseg_tf.vector.writing.layer_file import Layer, LayerFile

STEPS = 5  # of the style's colours


def _fields(figures: Figures) -> dict[str, Column]:
    """Return the columns by names that differ also without their case, as a database needs."""
    fields, taken = {}, set(OWN_FIELDS)
    for own in figures.columns:
        name = f"{own.name}_{own.measure}"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        fields[name] = own
    return fields


def _style(fields: dict[str, Column], tables: Sequence[ClassTable]) -> str:
    """Shade the zones by the first count, or else share, of a class that is not the background."""

    def rank(name: str) -> tuple[bool, ...]:
        own = fields[name]
        is_ground = own.name.casefold() in ("background", "other", "0")
        return own.measure not in ("count", "share"), is_ground, own.measure != "count"

    column = fields[field := min(fields, key=rank)]
    colours = {n: rgb for own in tables for n, rgb in zip(own.names, own.palette, strict=True)}
    colour = colours.get(column.name) or to_rgb(colours_for([column.name], [])[0])
    known = column.values[~np.isnan(column.values)]
    shares = np.linspace(0, 1, STEPS + 1)[1:]
    limits = np.unique(np.quantile(known if len(known) else [0], shares, method="higher"))
    shown = "{:.1%}" if column.measure.endswith("share") else "{:,.0f}"
    steps = {own: f"{column.name}: up to {shown.format(own)}" for own in limits.tolist()}
    return graduated_style(field, steps, colour, "not mapped", OWN_FIELDS[0])


def _whole(inputs: Inputs) -> np.ndarray:
    """Return the ground of all the maps, or else the hull of the objects."""
    maps = inputs.maps
    if maps.maps and not inputs.ground.space.crs:
        frames = (placed(np.array([own.frame]), own.grid)[0] for own in maps.maps)
        return np.array([shapely.union_all(list(frames))])
    if maps.maps:
        return np.array([maps.footprint])
    places = np.concatenate([np.empty((0, 2)), *map(inputs.places, inputs.objects)])
    hull = shapely.MultiPoint(places).convex_hull
    return valid_polygons(np.array([hull]))


def _multipolygons(shapes: np.ndarray) -> np.ndarray:
    """A zone without ground has no geometry."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    kept, joined = ~shapely.is_empty(parts), np.full(len(shapes), None)
    if kept.any():
        shapely.multipolygons(parts[kept], indices=owners[kept], out=joined)
    return joined


def write_zones(figures: Figures, inputs: Inputs, target: Path) -> None:
    zones, ground = inputs.zones, inputs.ground
    crs, fields = ground.crs_of(zones.layer) if zones else ground.space.crs, _fields(figures)

    def batches() -> Iterator[tuple[slice, np.ndarray]]:
        if zones:
            yield from ((at, as_drawn(shapes, crs)) for at, shapes in zones.batches())
        else:
            yield slice(0, 1), _whole(inputs)

    # A count is a whole number, unless a zone that was not mapped has none.
    types = dict(zip(OWN_FIELDS, (object, np.int32), strict=True)) | {
        name: np.int64 if own.measure == "count" and not np.isnan(own.values).any() else float
        for name, own in fields.items()
    }
    with ExitStack() as stack:
        file = LayerFile(
            stack, target, [Layer("MultiPolygon", types, _style(fields, inputs.tables))]
        )
        file.use(crs, target)
        for at, shapes in batches():
            values = [own.values[at] for own in fields.values()]
            numbers = np.arange(at.start, at.stop) + 1
            file.add(_multipolygons(shapes), [figures.zones[at], numbers, *values])
        file.publish()
