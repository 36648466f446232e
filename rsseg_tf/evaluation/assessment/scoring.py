"""Scoring a map on points whose true class is filled in."""

from collections import Counter
from contextlib import ExitStack
from typing import Any

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.evaluation.assessment.estimates import Estimate, Estimates, estimates
from rsseg_tf.evaluation.assessment.strata import Strata
from rsseg_tf.evaluation.reference import (
    NONE_OF_THESE,
    check_point_layer,
    class_indices,
    mapped_at,
    read_reference,
)
from rsseg_tf.evaluation.scores import summarise
from rsseg_tf.raster.class_names import is_typo_of, one_spelling
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.maps.reader import BY_VALUE, MapReader
from rsseg_tf.raster.maps.writer import samples_behind
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import DRAWN_FROM
from rsseg_tf.vector.shapes.annotations import Annotations, read_annotations
from rsseg_tf.vector.shapes.layers import Layer

NUMBER = "point"  # the field that holds a check point's place in the random order
THIN = 15  # answers in a stratum, below which its intervals say little
UNFILLED = -1
MANY = 0.05  # of the points; so many may well move an estimate


def score_points(
    points: InputPath,
    map_file: InputPath,
    table: ClassTable | None,
    field: str | None,
    layer: str | None,
    encoding: str | None = None,
) -> dict[str, Any]:
    """Return the plain scores of the points, their `estimate`, and `notes` on its worth."""
    drawn = check_point_layer(points, layer, encoding)
    with ExitStack() as stack:
        strata = Strata(reader := MapReader(stack, map_file, table))
        layer = drawn.name if drawn else layer
        annotations, _ = read_reference(points, reader, field, layer, encoding)
        if (shapely.get_dimensions(annotations.shapes) > 0).any():
            raise InputError(f"{points}: holds lines; a map is scored on points or on polygons")
        places, owners = shapely.get_coordinates(annotations.shapes, return_index=True)
        names, truth = _true_classes(annotations, reader.table)
        truth, mapped = truth[owners], mapped_at(reader, places)
    for index in set(reader.table.point_indices) & set(truth.tolist()):
        raise InputError(
            f"{points}: has the class {names[index]}, which is counted by points and has no area; "
            "give the class of the ground there"
        )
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
    is_own = drawn is not None and set(drawn.read(DRAWN_FROM).values) == {strata.digest}
    notes = _thin(points, int(skipped.sum()), tally["off_the_map"], names, counts.sum(1), areas)
    # A random sample of this very map has its share of the ground that was taught.
    if tally["used_to_teach"] > MANY * used.sum() and not is_own:
        remark = (
            f"{tally['used_to_teach']} point(s) were used to teach the model, so the map looks "
            "better than it is; draw others with `check-points`"
        )
        notes.append(Finding("biased-points", remark, file=points))
    # Our own maps are empty only where the image is, or outside their area.
    if blank.sum() > MANY * used.sum() and not reader.is_ours:
        remark = (
            f"{blank.sum()} point(s) lie where {map_file} is empty. If it left hard ground empty, "
            "it looks better than it is; give that ground a class"
        )
        notes.append(Finding("biased-points", remark, file=points))
    if further := [name for name in names[len(reader.table) :] if name != NONE_OF_THESE]:
        remark = f"the map has no class {listing(further)}, so it is wrong there"
        notes.append(Finding("label-reading", remark, file=points))
    if not drawn:
        remark = (
            "is not from `check-points`; the estimates hold only if the points were placed at "
            "random within each class of the map"
        )
        notes.append(Finding("foreign-points", remark, file=points))
    elif not is_own:
        remark = (
            f"was drawn from another map than {map_file}, whose classes had other chances of a "
            "point. That biases the estimates; draw new points for this map"
        )
        notes.append(Finding("biased-points", remark, file=points))
    report_findings(notes)
    ground = np.delete(np.arange(len(names)), reader.table.point_indices)
    unanswered = np.bincount(mapped[skipped], minlength=len(names))[ground]
    counts, areas, names = counts[np.ix_(ground, ground)], areas[ground], [names[i] for i in ground]
    found = estimates(counts, areas, unanswered)
    return {
        "full": summarise(counts.T, names),
        "points": tally,
        "estimate": _as_data(found, counts, areas, names, strata.in_metres),
        "notes": [str(finding) for finding in annotations.notes + notes],
    }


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
    indices = class_indices(table)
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
            problem += f", or {BY_VALUE}" if name[0].isdecimal() else ""
            raise InputError(f"{annotations.path}: {further[name]} point(s) have the {problem}")
    indices |= {name: index for index, name in enumerate(sorted(further), len(table))}
    truth = np.array([indices[spelt[name]] if name else UNFILLED for name in annotations.names])
    return table.names + sorted(further), truth


def _taught(reader: MapReader, places: np.ndarray) -> int:
    """Count the points on ground that was a sample for the model behind the map."""
    if (file := samples_behind(reader.path)) is None:
        return 0
    try:
        samples = read_annotations(file, reader.grid, reader.path).shapes
    except InputError:  # the model was taught somewhere else
        return 0
    return len(set(shapely.STRtree(samples).query(shapely.points(places), "intersects")[0]))


def _thin(
    points: InputPath,
    skipped: int,
    off: int,
    names: list[str],
    sizes: np.ndarray,
    areas: np.ndarray,
) -> list[Finding]:
    remarks = {
        "are not filled in. They may be the hard ones, so the intervals allow for any class "
        "there; fill them in to narrow the intervals": skipped,
        "lie off the map or on its nodata, and are left out": off,
    }
    notes = [
        Finding("few-points", f"{count} point(s) {text}", file=points)
        for text, count in remarks.items()
        if count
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
