"""Finding the field that holds the class of each shape, by its values."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from rsseg_tf.errors import listing
from rsseg_tf.raster.class_names import folded
from rsseg_tf.support import limits
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.fields import CLASS_ID_FIELDS, CLASS_NAME_FIELDS
from rsseg_tf.vector.shapes.layers import Layer

Column = list[str]  # a field's values regardless of case, and "" where there is none
# Names only decide between fields whose values could all be classes.
USUAL = (*CLASS_NAME_FIELDS, "truth", "reference", "landcover", *CLASS_ID_FIELDS)
_CERTAIN, _VAGUE = USUAL[:2], ("type", "code")
_BOOKKEEPING = re.compile(
    r"(?i)[fo]?id|objectid|icon|time(stamp)?|date|ele(vation)?|z|sat|fix|[hvp]dop"
    r"|(\w+[ _])?(accuracy|precision|altitude|observer|operator|surveyor|author|user|device)"
    r"|tessellate|extrude|visibility|altitudemode|draworder"
)
_MEASURED = re.compile(r"-?\d*[.,]\d{2,}|\d+[ /.]\d+[ /.]\d+.*")  # decimals, and dates


def columns_of(layers: Sequence[Layer]) -> dict[str, Column]:
    """Return each field's values over all layers, those with a usual name first."""
    parts = [layer.columns() for layer in layers]
    names = dict.fromkeys(name for part in parts for name in part)
    rank = {name: index for index, name in enumerate(USUAL)}
    columns: dict[str, Column] = {}
    for name in sorted(names, key=lambda name: rank.get(name.lower(), len(rank))):
        values = [own for part in parts for own in part.get(name, [None] * _length(part))]
        plain = {own: _plain(own or "") for own in set(values)}
        columns[name] = [plain[own] for own in values]
    return columns


def is_telling(name: str) -> bool:
    return name.lower() in USUAL and name.lower() not in _VAGUE


def _length(columns: dict[str, list[str | None]]) -> int:
    return max(map(len, columns.values()), default=0)


def _plain(value: str) -> str:
    return "" if value.startswith("Untitled") else folded(value)  # as Google Earth calls shapes


def _stems(column: Column) -> Column:
    """Receivers and people number their waypoints, as in roof 1 and roof 2."""
    return column if _repeats(column) else [re.sub(r"(?<=\D) ?\d+$", "", own) for own in column]


def _repeats(column: Column) -> bool:
    filled = list(filter(None, column))
    return len(set(filled)) <= min(limits.CLASSES, 0.75 * len(filled))


def could_be_classes(name: str, column: Column) -> bool:
    """Whether most shapes have one of several values, and those are no ids or measurements."""
    kinds = set(filter(None, stems := _stems(column)))
    if _BOOKKEEPING.fullmatch(name) or any(map(_MEASURED.fullmatch, kinds)):
        return False
    are_words = len(kinds) <= 32 and not re.search(r"\d", "".join(kinds))
    return len(kinds) > 1 and 2 * column.count("") <= len(column) and (_repeats(stems) or are_words)


def same_groups(first: Column, second: Column) -> bool:
    """Whether two fields sort the shapes that have both alike, as a code and its name do."""
    pairs = {pair for pair in zip(_stems(first), _stems(second), strict=True) if all(pair)}
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def is_mostly(column: Column, known: Collection[str]) -> bool:
    counts = Counter(filter(None, column))
    return 2 * sum(counts[name] for name in counts if name in known) > counts.total()


def _contradicts(chosen: Column, other: Column) -> bool:
    """Whether `other` speaks of the same classes, and gives some shapes another."""
    same = [a == b for a, b in zip(chosen, other, strict=True) if a and b]
    # Any two fields of small numbers share their values, so those must mostly agree too.
    related = any(map(str.isalpha, "".join(set(other)))) or 2 * sum(same) > len(same)
    return related and not all(same) and is_mostly(other, set(chosen))


def rivals_of(field: str, columns: dict[str, Column], is_trusted: bool = True) -> list[str]:
    """Return the fields that could be the class as well as `field`, and differ from it."""
    chosen, is_certain = columns[field], field.lower() in _CERTAIN
    return [
        name
        for name, column in columns.items()
        if (not _BOOKKEEPING.fullmatch(name) and _contradicts(chosen, column))
        or (
            (not is_trusted or (is_telling(name) and not is_certain))
            and could_be_classes(name, column)
            and not same_groups(chosen, column)
        )
    ]


def doubt(fields: Sequence[str], columns: dict[str, Column], file: object) -> list[Finding]:
    """Return a stop if there are several `fields`. Without it, the first is taken."""
    if len(fields) < 2:
        return []
    shown = (
        f"'{name}' ({listing(dict.fromkeys(filter(None, columns.get(name, ()))), 3)})"
        for name in fields
    )
    remark = (
        f"the class could be in {', or in '.join(shown)}, and they differ; name the true one with "
        "--field"
    )
    return [Finding("doubtful-field", remark, file=file)]


def class_field(layers: Sequence[Layer]) -> tuple[str | None, list[Finding]]:
    """Return the field of the classes, and any doubt. With None, the layers may be classes."""
    names = {name for layer in layers for name in layer.fields}
    if len(names) == 1 and (only := min(names)).lower() in _CERTAIN:
        return only, []
    columns, file = columns_of(layers), layers[0].path
    likely = [name for name, column in columns.items() if could_be_classes(name, column)]
    usual = [name for name in columns if name.lower() in USUAL]
    if len(layers) > 1 and not set(usual) & set(likely) and not _are_certain(usual):
        return _among_layers(layers, columns, likely, usual)
    # A `label` may number the shapes, and a receiver gives all waypoints the same `type`.
    named = [name for name in usual if name in likely] + [
        name
        for name in usual
        if any(columns[name]) and not are_numbered(columns[name]) and layers[0].driver != "GPX"
    ]
    are_placemarks = all(re.search("KML|GPX", layer.driver) for layer in layers)
    titles = [name for name in columns if name.lower() == "name" and are_placemarks]
    titled = [name for name in titles if name in likely]
    rest = [name for name in columns if not _BOOKKEEPING.fullmatch(name) and any(columns[name])]
    words = sorted(likely, key=lambda name: "".join(columns[name]).isdecimal())
    ranked = _are_certain(usual) + named + titled + words + usual + titles + rest * (len(rest) == 1)
    if not ranked:
        return None, []
    field = ranked[0]
    is_trusted = is_telling(field) or field in titled
    rivals = rivals_of(field, columns, is_trusted)
    found = doubt([field, *rivals], columns, file)
    if are_numbered(columns[field]) and not found and field not in usual:
        remark = (
            f"'{field}' would give nearly every shape a class of its own "
            f"({listing(filter(None, columns[field]), 3)}); add a field called `class`"
        )
        found.append(Finding("doubtful-field", remark, file=file))
    return field, found


def are_numbered(column: Column) -> bool:
    kinds = set(filter(None, column))
    numbered = sum(any(map(str.isdigit, kind)) for kind in kinds)
    return numbered > 5 and not _repeats(column)


def _are_certain(names: Sequence[str]) -> list[str]:
    return [name for name in names if name.lower() in _CERTAIN]


def _among_layers(
    layers: Sequence[Layer], columns: dict[str, Column], likely: list[str], usual: list[str]
) -> tuple[str | None, list[Finding]]:
    """Each layer is a class, unless a field sorts the shapes in another way."""
    if filled := [name for name in usual if is_telling(name) and any(columns[name])]:
        return filled[0], []
    own = [layer.name for layer in layers for _ in range(_length(layer.columns()))]
    others = [
        n for n in likely if _repeats(_stems(columns[n])) and not same_groups(own, columns[n])
    ]
    if not others:
        return None, []
    remark = (
        f"the classes could be its layers ({listing(layer.name for layer in layers)}), or be in "
        f"{listing(map(repr, others))}; name a field with --field"
    )
    return None, [Finding("doubtful-field", remark, file=layers[0].path)]
