"""Which class each shape of a label has."""

from collections import Counter
from collections.abc import Sequence

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_names import one_spelling, respellings
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.labels.decoder import spellings
from rsseg_tf.raster.labels.masks import class_index
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.layers import plain_text, recoded

IGNORED, BACKGROUND = "__ignore__", "_background_"  # LabelMe's names


def _unnamed_classes(label: VectorLabel, table: ClassTable, are_points: bool) -> list[str]:
    """Return the classes that shapes may have where the label names none."""
    counted = [table.names[index] for index in table.point_indices]
    areas = [name for name in table.names if name not in (*counted, label.background)]
    return counted if counted and (are_points or len(table.area_indices) == 1) else areas


def class_indices(
    label: VectorLabel,
    table: ClassTable,
    values: Sequence[str | None],
    fields: list[str] | None,
    fill: int,
    are_points: bool = False,
) -> tuple[list[int], list[Finding]]:
    """Return each shape's class, and notes on those whose class was not plainly given."""
    if label.field is None and (fields is not None or label.burn):
        others = _unnamed_classes(label, table, are_points)
        if label.burn is None and len(others) != 1:
            raise InputError(
                f"{label.path}: say which class the shapes are, as `label: {{path: ..., field: "
                f"FIELD}}` (fields: {listing(fields or ())}) or `burn: CLASS`, with "
                "`background: CLASS`"
            )
        return [class_index(table, label.burn or others[0], label)] * len(values), []
    known: dict[str | None, int] = {IGNORED: IGNORE, BACKGROUND: fill}
    known |= {str(key): index for key, index in spellings(table).items()}
    known |= {recoded(name): index for index, name in enumerate(table.names)}
    known |= {plain_text(name): index for index, name in enumerate(table.names)}
    spelt = one_spelling(filter(None, set(values) - set(known)), table.names)
    alike = {value: name for value, name in spelt.items() if name in table.names}
    known |= {value: table.names.index(name) for value, name in alike.items()}
    notes = respellings(alike, label.path)
    if not all(values):
        known |= {None: IGNORE, "": IGNORE}
        remark = "shapes without a class are left out of training and scores"
        notes.append(Finding("empty-class", remark, file=label.path))
    if strange := Counter(value for value in values if value not in known):
        entries = [
            f"{value or '(empty)'} ({count} features)" for value, count in strange.most_common()
        ]
        holder = f"field '{label.field}' holds" if label.field else "has"
        raise InputError(
            f"{label.path}: {holder} values that are neither the name nor the "
            f"value of a class: {listing(entries, 12)}. Add them to `classes`"
        )
    return [known[value] for value in values], notes
