"""The maps that a command is given, read as indices into one class table."""

import glob
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rsseg_tf.datasets.image_files import is_image
from rsseg_tf.datasets.patterns import natural_order
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, ClassTable, LabelClass
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.reader import MapReader, foreign_coding
from rsseg_tf.raster.maps.sieve import Read
from rsseg_tf.raster.maps.unnamed import UnnamedMap
from rsseg_tf.raster.maps.writer import record_of, stored_table
from rsseg_tf.raster.reading.files import FOLDER_RASTERS, open_raster
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings, tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source

MOST_OPEN = 32  # files


def find_maps(given: Iterable[StrPath]) -> list[InputPath]:
    """Return each map once, in the order given. A folder or a pattern gives its maps by name."""
    files: list[InputPath] = []
    for path in map(as_source, given):
        entries: Iterable[InputPath]
        if path.is_dir() and path.suffix.lower() not in FOLDER_RASTERS:
            entries = path.iterdir()
        elif isinstance(path, Path) and not path.exists() and glob.has_magic(str(path)):
            entries = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        else:
            files.append(path)
            continue
        if not (found := [own for own in entries if is_image(own) and not _is_probabilities(own)]):
            raise InputError(f"{path}: no map is there")
        files += sorted(found, key=lambda own: natural_order(str(own)))
    if not files:
        raise InputError("no map is given")
    return list({file.resolve(): file for file in files}.values())


def _is_probabilities(path: InputPath) -> bool:
    if not record_of(path):
        return False
    with open_raster(path, limits.CLASSES) as raster:
        return bool(raster.dtypes[0].startswith("float"))


class MapSet:
    """Classes are matched by name. If no map names any, and no `table` does, values are names.

    `indices` are the classes to show: those that have an area, and not the background of a mask.
    """

    def __init__(
        self, stack: ExitStack, paths: Sequence[InputPath], table: ClassTable | None
    ) -> None:
        self.paths, self.grids, stored = paths, list[Grid](), list[ClassTable | None]()
        with tracking("checking maps", paths) as each:
            for path in each:
                with open_raster(path) as raster:
                    self.grids.append(Grid.of(raster))
                    stored.append(stored_table(raster))
        self._open: dict[int, tuple[ExitStack, Read, Callable[[], list[Finding]]]] = {}
        stack.callback(self._release)
        foreign = [path for path, own in zip(paths, stored, strict=True) if own is None]
        self._is_unnamed = table is None and len(foreign) == len(paths)
        if self._is_unnamed:
            self.table, self.indices, self._values = _values_as_classes(paths)
        elif table is None and foreign:
            raise InputError(
                f"{foreign[0]}: does not name its classes, as the other maps do; "
                "give them with --classes, or leave it out"
            )
        else:
            self.table = table or _united(paths, [own for own in stored if own])
            self.indices = self.table.area_indices
        self._coding = foreign_coding(foreign, table) if table and foreign else None

    def read(self, number: int, box: Box) -> np.ndarray:
        if number not in self._open:
            if len(self._open) == MOST_OPEN:
                self._close(next(iter(self._open)))
            with ExitStack() as stack:
                read, verdict = self._opened(stack, self.paths[number])
                self._open[number] = stack.pop_all(), read, verdict
        return self._open[number][1](box)

    def _opened(
        self, stack: ExitStack, path: InputPath
    ) -> tuple[Read, Callable[[], list[Finding]]]:
        if not self._is_unnamed:
            reader = MapReader(stack, path, self.table, self._coding)
            return reader.read, reader.verdict
        unnamed = UnnamedMap(stack, path, self._values[path])
        index_of = np.full(256, IGNORE, np.uint8)
        names = unnamed.table.names if unnamed.table else []
        index_of[: len(names)] = [self.table.names.index(name) for name in names]
        return lambda box: index_of[unnamed.indices(box)], list

    def _close(self, number: int) -> None:
        stack, _, verdict = self._open.pop(number)
        with stack:
            report_findings(verdict())

    def _release(self) -> None:
        for stack, _, _ in self._open.values():
            stack.close()

    def finish(self) -> None:
        """After the last read: report what only showed in the pixels."""
        for number in list(self._open):
            self._close(number)


class TooManyValues(InputError):
    """A raster numbers more objects than there can be classes."""


def _values_as_classes(
    paths: Sequence[InputPath],
) -> tuple[ClassTable, list[int], dict[InputPath, list[int]]]:
    """Return the table, the classes to show, and the values of each map."""
    own, kept = dict[InputPath, list[int]](), set[int]()
    for path in paths:
        with ExitStack() as stack:
            unnamed = UnnamedMap(stack, path)
            own[path] = unnamed.values
            kept.update(unnamed.kept)
    values = set[int]().union(*own.values())
    rest = ", and 0 is left out as background" * (kept != values)
    remark = f"names no classes, so its values are their names{rest}; --classes names them"
    report_findings(Finding("label-reading", remark, file=path) for path in paths)
    if len(ordered := sorted({0, *values})) > limits.CLASSES:
        raise TooManyValues(f"{listing(paths, 3)}: too many objects; give one such mask at a time")
    entries = tuple(LabelClass(name=str(value), value=value) for value in ordered)
    return (
        ClassTable.model_construct(classes=entries),
        [ordered.index(v) for v in sorted(kept)],
        own,
    )


def _united(paths: Sequence[InputPath], tables: Sequence[ClassTable]) -> ClassTable:
    """Return the first table, followed by the classes that only later ones have."""
    classes: dict[str, LabelClass] = {}
    for entry in (entry for table in tables for entry in table.classes):
        if entry.name not in classes or classes[entry.name].points:  # others may give it an area
            classes[entry.name] = entry
    if len(classes) > limits.CLASSES:
        raise InputError(f"{listing(paths, 3)}: have more than {limits.CLASSES} classes together")
    for path, table in zip(paths, tables, strict=True):
        if lacking := [name for name in classes if name not in table.names]:
            remark = f"lacks the classes {listing(lacking)} of other maps; they are matched by name"
            note(Finding("label-reading", remark, file=path))
            break
    return ClassTable.model_construct(classes=tuple(classes.values()))
