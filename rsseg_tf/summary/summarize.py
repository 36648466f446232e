"""`summarize`: area, share and count by class, for the whole or for each zone."""

import math
import os
from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.class_tables import Classes, classes_file, load_classes
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.summary.figures import WHOLE, Figures, Row
from rsseg_tf.summary.georeferencing import Georeferencing
from rsseg_tf.summary.map_areas import map_areas
from rsseg_tf.summary.maps import Maps, map_files
from rsseg_tf.summary.object_counts import ObjectCounts
from rsseg_tf.summary.objects import Objects, read_objects
from rsseg_tf.summary.repeated_maps import shared_ground
from rsseg_tf.summary.repeated_objects import count_once
from rsseg_tf.summary.sources import find_sources
from rsseg_tf.summary.space import SLIVER, placing
from rsseg_tf.summary.tables import TABLES
from rsseg_tf.summary.zones import Zones, layer_of_zones
from rsseg_tf.support.console import note, progress, report_findings
from rsseg_tf.support.findings.finding import Finding, keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_output
from rsseg_tf.support.remote.remote_file import as_source
from rsseg_tf.vector.polygons.lon_lat import as_drawn, finite, valid_polygons

Measured = tuple[np.ndarray, np.ndarray, np.ndarray]  # by zone: areas on maps, of objects, counts


def summarize(
    sources: StrPath | Sequence[StrPath],
    *,
    zones: StrPath | None = None,
    out: StrPath | None = None,
    zone_field: str | None = None,
    zone_layer: str | None = None,
    classes: Classes = None,
    field: str | None = None,
    within: float | None = None,
    encoding: str | None = None,
    silence: Sequence[str] = (),
    overwrite: bool = False,
) -> list[Row]:
    """Return the area, share and count of each class, for the whole or for each of the `zones`.

    `sources` are maps, files of points or polygons, and folders of them. Ground that several maps
    have counts once, as the first shows it. So does an object that several files hold: polygons
    that overlap by half, or points `within` this many metres, by default 2.

    A row has `zone` and `class`, and those of these that apply: `area_m2` (`area` without a CRS),
    `share` of the zone's mapped ground, `zone_share` of the whole zone, and `count`. Ground that
    no map has is the class "unmapped". `out` is a .csv, .xlsx or .gpkg file to write them to.

    `zone_field` holds the zones' names, and `field` the objects' classes. `classes` names the
    classes of maps that do not: as a run, a map, a dataset file or a list.
    """
    return list(figures_of(**locals()).rows())


def figures_of(
    sources: StrPath | Sequence[StrPath],
    zones: StrPath | None,
    out: StrPath | None,
    zone_field: str | None,
    zone_layer: str | None,
    classes: Classes,
    field: str | None,
    within: float | None,
    encoding: str | None,
    silence: Sequence[str],
    overwrite: bool,
) -> Figures:
    """Do as `summarize`, but leave the rows unmade, as there may be very many."""
    given = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    target = None if out is None else as_path(out)
    if not given:
        raise InputError("give a map, a file of objects, or a folder of them")
    if within is not None and not 0 <= within < math.inf:
        raise InputError(f"--within must be 0 or more; got {within}")
    if zones is None and (zone_field or zone_layer):
        raise InputError("--zone-field and --zone-layer need --zones")
    if target and target.suffix.lower() not in (*TABLES, ".gpkg"):
        raise InputError(f"{target}: the name must end in one of {', '.join(TABLES)}, .gpkg")
    with keeping_findings(silence) as log:
        table = load_classes(classes)
        of_zones = None if zones is None else layer_of_zones(as_source(zones), zone_layer, encoding)
        has_colours = bool(table and any(own.color for own in table.classes))
        paths, layers = find_sources(list(map(as_source, given)), of_zones, encoding, has_colours)
        if target:
            inputs = [
                *paths,
                classes_file(classes),
                *(own and own.path for own in (*layers, of_zones)),
            ]
            check_output(target, local_inputs(filter(None, inputs)), overwrite)
        for path in paths:
            log.inherit(record_of(path).get("silenced", ()))
        files = map_files(paths, table)
        ground = Georeferencing(files, layers, of_zones)
        maps, tables = Maps(files, ground.space), [own.table for own in files]
        groups, counted = read_objects(layers, field, tables or [table] * bool(table), ground)
        areas = of_zones and Zones(of_zones, zone_field)
        _check_assumed(ground, maps, groups, areas)
        report_findings([*shared_ground(maps.maps), *count_once(groups, ground, within)])
        names = list(counted)
        on_maps, of_objects, counts = (
            _in_zones(areas, maps, groups, names, ground) if areas else _in_all(maps, groups, names)
        )
        figures = Figures(
            zones=areas.names if areas else [WHOLE],
            has_zones=areas is not None,
            in_metres=ground.in_metres,
            mapped=dict(zip(maps.names, on_maps.T[:-1], strict=True)),
            unmapped=on_maps[:, -1],
            outlined={name: of_objects[:, i] for i, name in enumerate(names) if counted[name]},
            counts=dict(zip(names, counts.T, strict=True)),
        )
        for remark in _remarks(figures, tables):
            note(remark)
        if target and target.suffix.lower() in TABLES:
            TABLES[target.suffix.lower()](figures, target)
        elif target:
            from rsseg_tf.summary.zone_file import write_zones  # which loads pyogrio

            write_zones(figures, target, areas, maps, groups, ground, tables)
    return figures


def _in_all(maps: Maps, groups: Sequence[Objects], names: list[str]) -> Measured:
    on_maps = np.zeros((1, len(maps.names) + 1))
    with progress("measuring", len(maps.maps)) as advance:
        for own in maps.maps:
            on_maps += map_areas(own, None, len(maps.names), advance)
    areas, counts = np.zeros((1, len(names))), np.zeros((1, len(names)), int)
    for group in groups:
        areas[0, names.index(group.name)] += group.areas.sum()
        counts[0, names.index(group.name)] += group.is_counted.sum()
    return on_maps, areas, counts


def _placed(zones: Zones, ground: Georeferencing) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield batches of valid zones, in their own CRS and in the common space."""
    crs = ground.crs_of(zones.layer)
    for at, shapes in zones.batches():
        with placing(zones.layer.path):
            in_space = ground.space.take(drawn := as_drawn(ground.upright(shapes), crs), crs)
        yield at, drawn, in_space


def _in_zones(
    zones: Zones, maps: Maps, groups: Sequence[Objects], names: list[str], ground: Georeferencing
) -> Measured:
    total, space = len(zones.names), ground.space
    on_maps = np.zeros((total, len(maps.names) + 1))
    objects = ObjectCounts(groups, names, total, ground.crs_of(zones.layer), space)
    with progress("measuring", total) as advance:
        for at, drawn, shapes in _placed(zones, ground):
            objects.add(at.start, drawn, shapes)
            near = maps.near(shapes)
            for own, which in near:
                with placing(zones.layer.path):
                    in_pixels = own.placement.to_pixels(shapes[which])
                part = len(shapes) / len(near)
                on_maps[at.start + which] += map_areas(
                    own, in_pixels, len(maps.names), lambda share, part=part: advance(share * part)
                )
            beyond = np.flatnonzero(~shapely.covers(maps.footprint, shapes))
            rests = valid_polygons(shapely.difference(shapes[beyond], maps.footprint))
            is_real = shapely.area(rests) > SLIVER * shapely.area(shapes[beyond])
            with placing(zones.layer.path):
                on_maps[at.start + beyond[is_real], -1] += space.areas(rests[is_real])
    return on_maps, objects.areas, objects.counts()


def _check_assumed(
    ground: Georeferencing, maps: Maps, groups: Sequence[Objects], zones: Zones | None
) -> None:
    """Refuse a layer that lies apart from all else in the coordinates that it was taken to have."""
    if not (ground.assumed and ground.is_one_place):
        return
    extents = {own.layer: list[shapely.Geometry]() for own in groups}
    for own in groups:
        with placing(own.layer.path):
            places = finite(own.places, own.crs, ground.space.crs)
        extents[own.layer].append(shapely.box(*places.min(0), *places.max(0)).buffer(1e-6))
    if zones:
        batches = (shapely.total_bounds(shapes) for _, _, shapes in _placed(zones, ground))
        extents[zones.layer] = [shapely.box(*bounds) for bounds in batches]
    known = [own for layer in extents if layer not in ground.assumed for own in extents[layer]]
    others = [maps.footprint] if maps.maps else known
    for layer in (own for own in ground.assumed if own in extents):
        if not len(shapely.STRtree(others).query(extents[layer], "intersects")[0]):
            raise InputError(
                f"{layer.path}: lies apart from the other inputs if it has their coordinates; give "
                "each file its CRS"
            )


def _remarks(figures: Figures, tables: Sequence[ClassTable]) -> Iterator[Finding]:
    points = dict.fromkeys(own.names[index] for own in tables for index in own.point_indices)
    if lacking := [name for name in points if name not in figures.counts]:
        remark = f"a map holds no points; to count {listing(lacking)}, add the file of --objects"
        yield Finding("label-reading", remark)
    if figures.has_zones and figures.mapped and not any(map(np.any, figures.mapped.values())):
        yield Finding("unused-input", "no zone has any mapped ground; check the CRS of each file")
    if figures.has_zones and not tables and not sum(figures.counts.values(), np.zeros(1)).all():
        remark = "without the maps, a zone that was not mapped has a count of 0 too"
        yield Finding("label-reading", remark)
    if not figures.in_metres and figures.area_key in figures.keys:
        remark = "without a CRS, `area` is in pixels or the coordinates' unit, not in square metres"
        yield Finding("label-reading", remark)
