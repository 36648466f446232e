"""Scoring a map on points whose true class is filled in."""

from collections import Counter
from contextlib import ExitStack
from typing import Any

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.evaluation.points.estimates import Estimate, Estimates, estimates
from rsseg_tf.evaluation.points.strata import Strata
from rsseg_tf.evaluation.scores import summarise
from rsseg_tf.raster.class_names import is_typo_of, one_spelling
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.labels.decoder import spellings
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.maps.writer import samples_behind
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import DRAWN_FROM
from rsseg_tf.vector.shapes.annotations import Annotations, read_annotations
from rsseg_tf.vector.shapes.layers import Layer, layer_names, open_layer

NONE_OF_THESE = "none of these"  # the answer for a point that shows no class of the map
NUMBER = "point"  # the field that holds a check point's place in the random order
THIN = 15  # answers in a stratum, below which its intervals say little
UNFILLED = -1


def score_points(
    points: InputPath,
    map_file: InputPath,
    table: ClassTable | None,
    field: str | None,
    layer: str | None,
) -> dict[str, Any]:
    """Return the plain scores of the points, their `estimate`, and `notes` on its worth."""
    drawn = _check_point_layer(points, layer)
    with ExitStack() as stack:
        reader = MapReader(stack, map_file, table)
        annotations = read_annotations(
            points, reader.grid, map_file, field, drawn.name if drawn else layer
        )
        if (shapely.get_dimensions(annotations.shapes) > 0).any():
            raise InputError(
                f"{points}: holds lines or polygons, and only points can be estimated from; to "
                "score polygons, name them as the `label` in a dataset file"
            )
        places, owners = shapely.get_coordinates(annotations.shapes, return_index=True)
        names, truth = _true_classes(annotations, reader.table)
        truth, mapped, strata = truth[owners], _mapped(reader, places), Strata(reader)
    unfilled, blank = truth == UNFILLED, (mapped == IGNORE) & (truth != UNFILLED)
    if not (used := ~unfilled & ~blank).any():
        why = "has its class filled in" if unfilled.all() else "lies where the map has data"
        raise InputError(f"{points}: no point {why}")
    counts = np.zeros((len(names), len(names)), np.int64)
    np.add.at(counts, (mapped[used], truth[used]), 1)
    skipped = unfilled & (mapped != IGNORE)
    if drawn:
        skipped &= ~_not_reached(annotations, drawn)[owners]
    areas = np.pad(strata.areas, (0, len(names) - len(strata.areas)))
    tally = {
        "used": int(used.sum()),
        "unfilled": int(unfilled.sum()),
        "off_the_map": annotations.elsewhere + int(blank.sum()),
        "used_to_teach": _taught(reader, places[used]),
    }
    doubtful = tally | {"skipped": int(skipped.sum())}
    notes = annotations.notes + _doubts(points, doubtful, names, counts.sum(1), areas)
    if further := [name for name in names[len(reader.table) :] if name != NONE_OF_THESE]:
        remark = f"the map has no class {listing(further)}, so it is wrong there"
        notes.append(Finding("label-reading", remark, file=points))
    if not drawn:
        remark = (
            "is not from `check-points`; the estimates hold only if the points were placed at "
            "random within each class of the map"
        )
        notes.append(Finding("foreign-points", remark, file=points))
    elif set(drawn.read(DRAWN_FROM).values) != {strata.digest}:
        remark = (
            f"was drawn from another map than {map_file}, whose classes had other chances of a "
            "point. That biases the estimates; draw new points for this map"
        )
        notes.append(Finding("biased-points", remark, file=points))
    report_findings(notes)
    found = estimates(counts, areas, np.bincount(mapped[skipped], minlength=len(names)))
    return {
        "full": summarise(counts.T, names),
        "points": tally,
        "estimate": _as_data(found, counts, areas, names, strata.in_metres),
        "notes": [str(finding) for finding in notes],
    }


def _check_point_layer(points: InputPath, layer: str | None) -> Layer | None:
    """Return the layer that `check_points` wrote, if there is one."""
    layers = (open_layer(points, name) for name in ([layer] if layer else layer_names(points)))
    found = [own for own in layers if DRAWN_FROM in own.fields]
    if len(found) > 1:
        names = listing(own.name for own in found)
        raise InputError(f"{points}: has check points in {names}; pick one with --layer")
    return found[0] if found else None


def _not_reached(annotations: Annotations, layer: Layer) -> np.ndarray:
    """Which check points follow the last answer. Those before them are a random sample too."""
    if NUMBER not in layer.fields:
        return np.zeros(len(annotations.ids), bool)
    found = layer.read(NUMBER)
    assert found.ids is not None
    pairs = zip(found.ids, found.values, strict=True)
    by_id = {str(i): int(number) for i, number in pairs if number and number.isdecimal()}
    numbers = np.array([by_id.get(i, 0) for i in annotations.ids])
    answered = np.array([name is not None for name in annotations.names])
    return np.asarray(numbers > numbers[answered].max())


def _true_classes(annotations: Annotations, table: ClassTable) -> tuple[list[str], np.ndarray]:
    """Return the table's names and then any others that were seen, and each annotation's index."""
    spelt = one_spelling(filter(None, annotations.names), [*table.names, NONE_OF_THESE])
    indices = {str(key): index for key, index in spellings(table).items()}
    indices |= {name: index for index, name in enumerate(table.names)}
    further = Counter(
        spelt[name] for name in annotations.names if name and spelt[name] not in indices
    )
    typed = Counter({name: count for name, count in further.items() if name != NONE_OF_THESE})
    # A class that the map lacks is a finding. It is far likelier that the names do not match.
    unlikely = (
        2 * typed.total() > sum(map(bool, annotations.names)) or len(table) + len(typed) > IGNORE
    )
    for name in typed:
        is_typo = any(is_typo_of(name, own) for own in table.names)
        if unlikely or is_typo or not any(map(str.isalpha, name)):
            problem = unknown("class", name, table.names)
            raise InputError(f"{annotations.path}: {further[name]} point(s) have the {problem}")
    indices |= {name: index for index, name in enumerate(sorted(further), len(table))}
    truth = np.array([indices[spelt[name]] if name else UNFILLED for name in annotations.names])
    return table.names + sorted(further), truth


def _mapped(reader: MapReader, places: np.ndarray) -> np.ndarray:
    labels = np.full(len(places), IGNORE)
    pixels = np.floor(places).astype(int)
    for index in np.lexsort(pixels.T):
        left, top = pixels[index].tolist()
        if (box := Box(top, left, top + 1, left + 1).clipped(reader.grid.box)).area:
            labels[index] = reader.read(box)[0, 0]
    return labels


def _taught(reader: MapReader, places: np.ndarray) -> int:
    """Count the points on ground that was a sample for the model behind the map."""
    if (file := samples_behind(reader.path)) is None:
        return 0
    try:
        samples = read_annotations(file, reader.grid, reader.path).shapes
    except InputError:  # the model was taught somewhere else
        return 0
    return len(set(shapely.STRtree(samples).query(shapely.points(places), "intersects")[0]))


def _doubts(
    points: InputPath, tally: dict[str, int], names: list[str], sizes: np.ndarray, areas: np.ndarray
) -> list[Finding]:
    remarks = {
        "skipped": "are not filled in. They may be the hard ones, so the intervals allow for any "
        "class there; fill them in to narrow the intervals",
        "off_the_map": "lie off the map or on its nodata, and are left out",
        "used_to_teach": "were used to teach the model, so the map looks better than it is",
    }
    notes = [
        Finding("biased-points", f"{tally[key]} point(s) {text}", file=points)
        for key, text in remarks.items()
        if tally[key]
    ]
    mapped = [(name, size) for name, size, area in zip(names, sizes, areas, strict=True) if area]
    if thin := [f"{name} ({size})" for name, size in mapped if 0 < size < THIN]:
        remark = (
            f"too few points lie in the map's {listing(thin, 12)}. With under {THIN} in a class, "
            "its intervals are wide; more points narrow them"
        )
        notes.append(Finding("few-points", remark, file=points))
    if empty := [name for name, size in mapped if size == 0]:
        remark = (
            f"no point lies in the map's {listing(empty, 12)}. That ground is taken as it is "
            "mapped, and the intervals allow for any class there"
        )
        notes.append(Finding("few-points", remark, file=points))
    return notes


def _as_data(
    found: Estimates, counts: np.ndarray, areas: np.ndarray, names: list[str], in_metres: bool
) -> dict[str, Any]:
    def one(own: Estimate) -> dict[str, float] | None:
        parts = own._asdict() | {"margin": own.margin}
        return None if np.isnan(own.value) else {key: float(part) for key, part in parts.items()}

    def by_class(own: Estimate, unit: float = 1) -> dict[str, Any]:
        rows = zip(names, np.column_stack(own) * unit, strict=True)
        return {name: one(Estimate(*row)) for name, row in rows}

    return {
        "accuracy": one(found.accuracy),
        "users_accuracy": by_class(found.users_accuracy),
        "producers_accuracy": by_class(found.producers_accuracy),
        "share": by_class(found.share),
        "area_m2": by_class(found.share, areas.sum()) if in_metres else None,
        "mapped_m2": dict(zip(names, areas.tolist(), strict=True)) if in_metres else None,
        "points": dict(zip(names, counts.sum(1).tolist(), strict=True)),
    }
