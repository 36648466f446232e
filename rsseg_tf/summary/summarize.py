"""`summarize`: area, share and count by class, for the whole or for each zone."""

import math
import os
from collections.abc import Iterator, Sequence

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.class_tables import Classes, classes_file, load_classes
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.summary.figures import Figures, Row
from rsseg_tf.summary.georeferencing import Georeferencing
from rsseg_tf.summary.inputs import Inputs
from rsseg_tf.summary.maps import Maps, map_files
from rsseg_tf.summary.measure import measure
from rsseg_tf.summary.objects import read_objects
from rsseg_tf.summary.repeated_maps import shared_ground
from rsseg_tf.summary.repeated_objects import count_once
from rsseg_tf.summary.sources import find_sources
from rsseg_tf.summary.tables import TABLES
from rsseg_tf.summary.zones import Zones, layer_of_zones
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding, keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, check_output
from rsseg_tf.support.remote.remote_file import as_source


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
            read = [
                *paths,
                classes_file(classes),
                *(own.path for own in (*layers, of_zones) if own),
            ]
            check_output(target, local_inputs(filter(None, read)), overwrite)
        for path in paths:
            log.inherit(record_of(path).get("silenced", ()))
        files = map_files(paths, table)
        ground = Georeferencing(files, layers, of_zones)
        tables = [own.table for own in files] or ([table] if table else [])
        groups, counted = read_objects(layers, field, tables, ground)
        districts = Zones(of_zones, zone_field) if of_zones else None
        inputs = Inputs(ground, Maps(files, ground.space), tables, groups, counted, districts)
        inputs.check_assumed_crs()
        report_findings([*shared_ground(inputs.maps.maps), *count_once(groups, ground, within)])
        figures = measure(inputs)
        for remark in _remarks(figures, tables):
            note(remark)
        if target and target.suffix.lower() in TABLES:
            TABLES[target.suffix.lower()](figures, target)
        elif target:
            from rsseg_tf.summary.zone_file import write_zones  # which loads pyogrio

            write_zones(figures, inputs, target)
    return figures


def _remarks(figures: Figures, tables: Sequence[ClassTable]) -> Iterator[Finding]:
    points = dict.fromkeys(own.names[index] for own in tables for index in own.point_indices)
    if lacking := [name for name in points if name not in figures.counts]:
        remark = f"a map holds no points; to count {listing(lacking)}, add the file of --objects"
        yield Finding("label-reading", remark)
    if figures.has_zones and figures.mapped and not any(map(np.any, figures.mapped.values())):
        yield Finding("unused-input", "no zone has any mapped ground; check the CRS of each file")
    if (
        figures.has_zones
        and not figures.mapped
        and not sum(figures.counts.values(), np.zeros(1)).all()
    ):
        remark = "without the maps, a zone that was not mapped has a count of 0 too"
        yield Finding("label-reading", remark)
    if not figures.in_metres and figures.area_key in figures.keys:
        remark = "without a CRS, `area` is in pixels or the coordinates' unit, not in square metres"
        yield Finding("label-reading", remark)
