"""`check_points`: a stratified random sample of a map, as a layer to fill in."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.assessment.scoring import NUMBER
from rsseg_tf.evaluation.assessment.strata import Strata, allocation
from rsseg_tf.evaluation.class_tables import Classes, classes_file, load_classes
from rsseg_tf.evaluation.reference import NONE_OF_THESE
from rsseg_tf.raster.maps.legends import ring_style
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.maps.writer import record_of
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.remote.remote_file import as_source
from rsseg_tf.vector.fields import DRAWN_FROM
from rsseg_tf.vector.shapes.layers import holds_shapes, layer_names, open_layer
from rsseg_tf.vector.writing.layer_file import check_layer_file, write_layer
from rsseg_tf.vector.writing.output_crs import OutputCrs


def check_points(
    map: StrPath,
    out: StrPath,
    *,
    count: int = 500,
    classes: Classes = None,
    seed: int = 0,
    crs: OutputCrs = None,
    overwrite: bool = False,
    silence: Sequence[str] = (),
) -> Path:
    """Draw `count` random points on a map, some in each of its classes; return their file.

    The points come in a random order, and their field `class` is empty, so the map's answer does
    not sway whoever fills it in. `evaluate(out, map)` then estimates accuracy and areas.
    `classes` are those of a map that does not name its own, as for `evaluate`. `crs` is the
    file's CRS, as for `vectorize`.
    """
    source, target = as_source(map), as_path(out)
    if seed < 0:
        raise InputError(f"--seed must be 0 or more; got {seed}")
    if count > limits.CHECK_POINTS:
        raise InputError(f"--count {count} is beyond the limit of {limits.CHECK_POINTS:,} points")
    check_layer_file(target, filter(None, [source, classes_file(classes)]), overwrite, "Point", crs)
    _spare_answers(target)
    with keeping_findings(silence) as log, ExitStack() as stack:
        reader = MapReader(stack, source, load_classes(classes))
        log.inherit(record_of(source).get("silenced", ()))
        strata, names = Strata(reader), [reader.table.names[i] for i in reader.table.area_indices]
        if count < (least := int(np.minimum(strata.pixels, 2).sum())):
            raise InputError(
                f"--count {count} is too few for {source}: each of its classes needs two points, "
                f"so give at least {least}"
            )
        counts = allocation(strata.areas, strata.pixels, count)
        points = strata.draw(counts, np.random.default_rng(seed))
        report_findings(reader.verdict())
        columns = {
            NUMBER: np.arange(1, len(points) + 1, dtype=np.int32),
            "class": np.full(len(points), None, object),
            DRAWN_FROM: np.full(len(points), strata.digest, object),
        }
        style = ring_style(NUMBER, list(dict.fromkeys([*names, NONE_OF_THESE])))
        write_layer(target, reader.grid, shapely.points(points), columns, style, crs=crs)
    note(
        f"{len(points)} points. Hide the map, and fill in `class` with what the image shows at "
        f"each, in the order of their numbers. Then: rsseg-tf evaluate {target} {source}"
    )
    return target


def _spare_answers(target: Path) -> None:
    for name in layer_names(target) if target.exists() and holds_shapes(target) else ():
        layer = open_layer(target, name)
        if {"class", DRAWN_FROM} <= set(layer.fields) and any(layer.read("class").values):
            raise InputError(
                f"{target}: has points that are filled in, so it stays; write to another file"
            )
