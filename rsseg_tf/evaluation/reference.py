"""Points or polygons that a map is scored against, and the field that holds their true class."""

import re
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.labels.decoder import spellings
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.scene import LabelStack, VectorLabel
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import DRAWN_FROM
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.annotations import (
    Annotations,
    annotation_layers,
    drawn_layers,
    read_annotations,
)
from rsseg_tf.vector.shapes.class_field import (
    USUAL,
    Column,
    columns_of,
    could_be_classes,
    doubt,
    is_mostly,
    is_telling,
    rivals_of,
    same_groups,
)
from rsseg_tf.vector.shapes.layers import Layer, layer_names, open_layer
from rsseg_tf.vector.shapes.overlaps import hidden_shapes

NONE_OF_THESE = "none of these"  # the answer for a point that shows no class of the map
NO_CHANCE = 30  # points, at all of which another field would hardly agree with a map by luck
# Values cannot tell a copy of the map from the truth about a flawless one, so names must.
_OF_MAP = re.compile(r"(?i)map|pred|classified|rastervalu|strat|^pl_|^sample_?\d")
_OF_TRUTH = re.compile(r"(?i)ref|tru(th|e)|valid|observed|actual")


def class_indices(table: ClassTable) -> dict[str, int]:
    """Return the class that each text stands for: its name, or its value."""
    indices = {str(key): index for key, index in spellings(table).items() if index != IGNORE}
    indices |= {name: index for index, name in enumerate(table.names)}
    # A column of whole numbers with gaps is often saved with decimals.
    return {f"{text}.0": index for text, index in indices.items() if text.isdecimal()} | indices


def mapped_at(reader: MapReader, places: np.ndarray) -> np.ndarray:
    labels = np.full(len(places), IGNORE)
    pixels = np.floor(places).astype(int)
    for index in np.lexsort(pixels.T):
        left, top = pixels[index].tolist()
        if (box := Box(top, left, top + 1, left + 1).clipped(reader.grid.box)).area:
            labels[index] = reader.read(box)[0, 0]
    return labels


def check_point_layer(path: InputPath, layer: str | None, encoding: str | None) -> Layer | None:
    """Return the layer that `check_points` wrote, if there is one."""
    layers = (
        open_layer(path, name, encoding) for name in ([layer] if layer else layer_names(path))
    )
    found = [own for own in layers if DRAWN_FROM in own.fields]
    if len(found) > 1:
        names = listing(own.name for own in found)
        raise InputError(f"{path}: has check points in {names}; pick one with --layer")
    return found[0] if found else None


def has_polygons(path: InputPath, layer: str | None, encoding: str | None) -> bool:
    if exported := read_annotation_file(path):
        raise InputError(
            f"{path}: is a {exported.kind} file; make a dataset file of it with `init`"
        )
    if check_point_layer(path, layer, encoding):
        return False
    layers, _ = drawn_layers(path, layer, encoding)
    return any((shapely.get_dimensions(own.read().shapes) == 2).any() for own in layers)


def read_reference(
    path: InputPath, reader: MapReader, field: str | None, layer: str | None, encoding: str | None
) -> tuple[Annotations, str | None]:
    """Return the shapes on the map with their true classes, and the field of those."""

    def read(name: str | None) -> Annotations:
        return read_annotations(path, reader.grid, reader.path, name, layer, encoding)

    notes = list[Finding]()
    if field is None:
        layers, _ = drawn_layers(path, layer, encoding, reader.grid)
        field, notes = _true_field(columns_of(layers), read, reader, path)
    annotations = read(field)
    report_findings(notes + annotations.notes)
    return replace(annotations, notes=notes + annotations.notes), field


def _true_field(
    columns: dict[str, Column],
    read: Callable[[str], Annotations],
    reader: MapReader,
    path: InputPath,
) -> tuple[str | None, list[Finding]]:
    """Choose among the fields that hold the map's classes. With None, there is no such field."""
    known = {folded(text): index for text, index in class_indices(reader.table).items()}
    known.setdefault(NONE_OF_THESE, len(reader.table))
    if not (fitting := _fitting(columns, known)):
        return None, []
    agreement = {name: _agreement(read(name), reader, known) for name in fitting}
    echoes = [name for name in fitting if len(agreement[name]) and agreement[name].all()]
    others = [name for name in fitting if name not in echoes]
    # That of a flawless map is the truth, with perhaps its hard points left empty.
    vouched = [name for name in echoes if _OF_TRUTH.search(name)]
    left_out = []
    if echoes and others and not vouched and len(agreement[echoes[0]]) >= NO_CHANCE:
        is_related = 2 * agreement[others[0]].sum() > len(agreement[others[0]])
        left_out = echoes if is_related else []
    field, *rest = dict.fromkeys(name for name in vouched + fitting if name not in left_out)
    rivals = rivals_of(field, {n: own for n, own in columns.items() if n not in left_out})
    rivals += [
        name
        for name in rest
        if not same_groups(columns[field], columns[name])
        and not (
            _is_numeric(columns[name]) and (is_telling(field) or not _is_numeric(columns[field]))
        )
    ]
    if field in echoes and not vouched:
        rivals += _other_truths(field, columns)
        if not rivals and _OF_MAP.search(field):
            remark = (
                f"'{field}' repeats the map at every point, so it may be the map's own answer; "
                f"name the field of the true class with --field (fields: {listing(columns, 12)})"
            )
            return field, [Finding("doubtful-field", remark, file=path)]
    notes = doubt(list(dict.fromkeys([field, *rivals])), columns, path)
    if not notes and (field.lower() != "class" or left_out):
        why = f", as {listing(map(repr, left_out))} repeats the map" if left_out else ""
        remark = f"the true class is read from '{field}'{why}; --field names another field"
        notes.append(Finding("class-field", remark, file=path))
    return field, notes


def _is_numeric(column: Column) -> bool:
    return "".join(column).replace(".", "").isdecimal()


def _fitting(columns: dict[str, Column], known: Collection[str]) -> list[str]:
    """Return the fields that hold known classes. Small numbers may by chance, so they come last."""
    names = [
        name
        for name, column in columns.items()
        if is_mostly(column, known)
        and (not _is_numeric(column) or name.lower() in USUAL or could_be_classes(name, column))
    ]
    return sorted(names, key=lambda name: _is_numeric(columns[name]))


def _other_truths(echo: str, columns: dict[str, Column]) -> list[str]:
    """Beside a field that repeats the map, the truth may be in other words, or not filled in."""
    return [
        name
        for name, column in columns.items()
        if (_OF_TRUTH.search(name) and not any(column))
        or (
            (_OF_TRUTH.search(name) or echo.lower() not in USUAL)
            and could_be_classes(name, column)
            and not same_groups(columns[echo], column)
        )
    ]


def _agreement(annotations: Annotations, reader: MapReader, known: dict[str, int]) -> np.ndarray:
    """Return whether the map has the given class, for each point that has both."""
    if (shapely.get_dimensions(annotations.shapes) > 0).any():
        return np.zeros(0, bool)
    places, owners = shapely.get_coordinates(annotations.shapes, return_index=True)
    given = np.array([known.get(folded(n), -1) if n else IGNORE for n in annotations.names])[owners]
    mapped = mapped_at(reader, places)
    return np.asarray((given == mapped)[(given != IGNORE) & (mapped != IGNORE)])


def polygon_label(
    path: InputPath,
    map_file: InputPath,
    table: ClassTable | None,
    field: str | None,
    layer: str | None,
    encoding: str | None,
) -> tuple[LabelStack, ClassTable]:
    """Return polygons as a label that says nothing of the ground between them, and its table."""
    with ExitStack() as stack:
        reader = MapReader(stack, map_file, table)
        annotations, field = read_reference(path, reader, field, layer, encoding)
    if (shapely.get_dimensions(annotations.shapes) < 2).any():
        raise InputError(
            f"{path}: mixes polygons with points or lines, which are scored in different ways; "
            "pick a layer of one kind with --layer"
        )
    known, names = set(map(folded, class_indices(reader.table))), set(annotations.names) - {None}
    for name in sorted(name for name in map(str, names) if folded(name) not in known):
        raise InputError(
            f"{path}: has the {unknown('class', name, reader.table.names)}. To score a class that "
            "the map lacks, list all classes with --classes"
        )
    notes = [Finding("label-reading", "only the ground inside its polygons is scored", file=path)]
    if len(names) == 1:
        remark = (
            f"has only polygons of {listing(names)}, so no false {listing(names)} on the map would "
            "count; draw the other classes too, or let `init` make the rest background"
        )
        notes.append(Finding("partial-labels", remark, file=path))
    layers = [own for own, _ in annotations.keys]
    report_findings(
        notes + hidden_shapes(annotations.shapes, annotations.names, layers, path, True)
    )
    sources, _ = annotation_layers(path, field, layer, encoding)
    labels = (
        VectorLabel(path, own.field, own.name, layer=own.layer.name, encoding=encoding)
        for own in sources
    )
    return LabelStack(tuple(labels)), reader.table
