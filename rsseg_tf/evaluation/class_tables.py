"""What `--classes` names, and which class a number in a reference raster stands for."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np
from pydantic import ValidationError

from rsseg_tf.datasets.dataset import is_dataset, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, ISPRS, ClassTable, LabelClass, to_hex
from rsseg_tf.raster.maps.reader import BY_VALUE, MapReader, check_indices
from rsseg_tf.raster.maps.writer import stored_table
from rsseg_tf.raster.reading.files import open_raster, palette_of
from rsseg_tf.saved.stored_classes import stored_classes
from rsseg_tf.support import limits
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.support.text_files import read_text

Classes = StrPath | Sequence[str] | ClassTable | None
_NUMBER = re.compile(r"0|-?[1-9]\d*")
FAR_BETTER = 0.2  # in accuracy


def classes_file(classes: Classes) -> InputPath | None:
    """Return the file that `classes` are read from, if there is one."""
    if isinstance(classes, ClassTable | list | tuple) or not classes or classes == "isprs":
        return None
    # A list may be longer than a file's name can be.
    with suppress(OSError):
        if (path := as_source(classes)).exists():  # type: ignore[arg-type]
            return path / "model.keras" if path.is_dir() else path
    return None


def load_classes(classes: Classes) -> ClassTable | None:
    """Take "isprs", a dataset file, a run or its model, a map, or names as NAME or VALUE=NAME."""
    if not classes:
        return None
    if isinstance(classes, ClassTable):
        return classes
    if isinstance(classes, list | tuple):
        return _listed(classes)
    if (path := classes_file(classes)) is None:
        if classes != "isprs" and "," not in str(classes):
            raise InputError(
                f"--classes {classes}: expected a run, a map, a dataset file, 'isprs', or a list "
                "such as grass,roof,water"
            )
        return ISPRS if classes == "isprs" else _listed(str(classes).split(","))
    if is_dataset(path):
        return load_dataset(path).table
    if path.suffix.lower() == ".txt":
        return _listed(read_text(path).strip().splitlines())
    if path.suffix == ".keras":
        return _numbered(stored_classes(path))
    with open_raster(path, limits.CLASSES) as raster:
        if (table := stored_table(raster)) is None:
            raise InputError(
                f"--classes {path}: does not name its classes; give its run, or a list"
            )
    return _numbered(table)


def _listed(items: Sequence[str]) -> ClassTable:
    pairs = [re.fullmatch(r"(?s)\s*(?:(-?\d+)\s*=)?\s*(.*?)\s*", str(item)) for item in items]
    try:
        entries = (
            LabelClass(name=own[2], value=int(own[1]) if own[1] else None) for own in pairs if own
        )
        return _numbered(ClassTable(classes=tuple(entries)))
    except ValidationError:
        raise InputError(
            f"--classes {listing(items)}: expected 2 to {limits.CLASSES} different names, either "
            "all plain or all as VALUE=NAME"
        ) from None


def _numbered(table: ClassTable) -> ClassTable:
    """A class that is called by a number, as in samples with codes, has that as its value."""
    numbers = [int(name) if _NUMBER.fullmatch(name) else None for name in table.names]
    if _has_values(table) or numbers.count(None) == len(table):
        return table
    changes = [
        {"value": number} if number is not None else {"color": to_hex(rgb)}
        for number, rgb in zip(numbers, table.palette, strict=True)
    ]
    pairs = zip(table.classes, changes, strict=True)
    return table.model_copy(update={"classes": tuple(c.model_copy(update=u) for c, u in pairs)})


def _has_values(table: ClassTable) -> bool:
    return any(entry.value is not None for entry in table.classes)


def reference_table(
    label: InputPath, map_file: InputPath, given: ClassTable | None
) -> tuple[ClassTable, bool]:
    """Return the table for one label raster, and whether what its numbers mean is a guess."""
    with ExitStack() as stack:
        table = given or _numbered(MapReader(stack, map_file, None).table)
        raster = stack.enter_context(open_raster(label))
        is_plain, nodata = raster.count == 1 and palette_of(raster) is None, raster.nodata
        if raster.count > 1 or stored_table(raster):
            return table, False
    values = [entry.value for entry in table.classes]
    if _has_values(table):
        if any(str(c.value) != c.name for c in table.classes if c.value is not None):
            return table, False
        spare = [own for own in (0, IGNORE) if own not in (*values, *table.ignore)]
        remark = "its values are read as the classes that are called by those numbers"
        remark += "".join(f", {own} is ignored" for own in spare)
        note(Finding("label-reading", remark, file=label))
        return table.model_copy(update={"ignore": (*table.ignore, *spare)}), True
    if not is_plain or all(len(set(rgb)) == 1 for rgb in table.palette):
        return table, False
    for path in (label, map_file):
        check_indices([path], table)
    if len(table) > 2 and nodata in range(len(table)):
        remark = f"its nodata value {nodata:g} is also the index of {table.names[int(nodata)]}"
        note(Finding("class-values", f"{remark}; {BY_VALUE}", file=label))
    remark = f"has one band, read as class indices: 0 is {table.names[0]}, 255 ignored"
    note(Finding("label-reading", remark, file=label))
    indexed = [entry.model_copy(update={"value": i}) for i, entry in enumerate(table.classes)]
    return ClassTable.model_construct(classes=tuple(indexed), ignore=(IGNORE,)), True


def other_numbering(confusion: np.ndarray, table: ClassTable, label: InputPath) -> list[Finding]:
    """Stop if the map fits far better with the classes of the reference in another order."""
    entries = [table.classes[index] for index in table.area_indices]
    shares = confusion / max(confusion.sum(), 1)
    if shares.max(1).sum() < shares.trace() + FAR_BETTER:
        return []
    from scipy.optimize import linear_sum_assignment  # slow to load, and seldom needed

    true, mapped = linear_sum_assignment(shares, maximize=True)
    best, present = shares[true, mapped].sum(), shares.sum(1)
    # A map of one wrong class fits another order too, but no better than the commonest class.
    if best < shares.trace() + FAR_BETTER or (present[0] and best < present.max() + 0.05):
        return []
    pairs = (
        f"{entries[a].value}={entries[b].name}"
        for a, b in zip(true, mapped, strict=True)
        if present[a]
    )
    remark = (
        f"as its values are read, the map is {shares.trace():.0%} right, but {best:.0%} with "
        f"{listing(pairs, 12)}; {BY_VALUE}"
    )
    return [Finding("class-values", remark, file=label)]
