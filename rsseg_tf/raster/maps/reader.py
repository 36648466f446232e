"""Reading a map as class indices, whichever program made it."""

from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain
from typing import Literal

import numpy as np
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.decoder import LabelDecoder, pack
from rsseg_tf.raster.labels.reader import RasterLabels
from rsseg_tf.raster.maps.writer import stored_record, stored_table
from rsseg_tf.raster.reading.files import has_own_mask, open_raster, palette_of, reading
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

MapCoding = Literal["indices", "labels"]  # "labels": the values or colours that the table gives
BY_VALUE = "give each class its value, as in --classes 1=grass,2=roof,3=water"


def foreign_coding(paths: Iterable[InputPath], table: ClassTable) -> MapCoding:
    """Decide what another program's maps of one band hold, from the values in all of them."""
    paths = iter(paths)
    by_value, by_colour = (LabelDecoder(table, colours).exact for colours in (False, True))
    has_values = any(entry.value is not None for entry in table.classes)
    has_colours = any(entry.color for entry in table.classes)
    spelt_out = set(range(len(table))) <= set(by_value.values())
    if not has_colours and all(by_value.get(i) == i for i in range(len(table))):
        if not has_values:
            check_indices(paths, table, are_names=True)
        return "indices"
    used, painted, first = set[float](), True, None
    for path in paths:
        with open_raster(path) as raster:
            if raster.count > 1 or stored_table(raster):
                continue
            palette, first = palette_of(raster), first or path
            if palette is None and not (has_values or spelt_out):
                check_indices(chain([path], paths), table)
                return "indices"
            own = _values_in(raster, path)
            own -= {raster.nodata} - {*by_value, *range(len(table))}
            painted &= palette is not None and all(
                int(pack(palette[int(value)])) in by_colour for value in own - {raster.nodata}
            )
            used |= own
    if first is None or (painted and has_colours):
        return "indices" if first is None else "labels"
    as_indices = used <= {*range(len(table)), IGNORE}
    if not (has_values or spelt_out) or (as_indices and not used <= set(by_value)):
        return "indices"
    if as_indices and any(by_value[int(value)] != value for value in used - {IGNORE}):
        note(
            Finding(
                "class-values",
                f"{listing(f'{value:g}' for value in sorted(used))} could be the values of "
                "classes, or indices into their table; if they are indices, list the classes from "
                "0 on, as in --classes 0=grass,1=roof",
                file=first,
            )
        )
    return "labels"


def check_indices(paths: Iterable[InputPath], table: ClassTable, are_names: bool = False) -> None:
    """Stop at rasters that look like a mask of 0 and 255, or that may count mere names from 1."""
    used, first = set[float](), None
    for path in paths if are_names or len(table) == 2 else ():
        with open_raster(path) as raster:
            if raster.count > 1 or stored_table(raster):
                return
            first = first or path
            used |= _values_in(raster, path) - ({raster.nodata} - {0})
        if {0, 1} <= used:
            return
    if used == {0, IGNORE} and len(table) == 2:
        both = ",".join(f"{v}={name}" for v, name in zip((0, IGNORE), table.names, strict=True))
        remark = f"holds only 0 and 255, which would be nodata; for a mask, pass --classes {both}"
    elif are_names and 0 < min(used, default=0) <= max(used - {IGNORE}, default=0) <= len(table):
        remark = f"has no 0, which would be {table.names[0]}, so it may count from 1; {BY_VALUE}"
    else:
        return
    note(Finding("class-values", remark, file=first))


def _values_in(raster: DatasetReader, path: InputPath) -> set[float]:
    found = set[float]()
    for box in Grid.of(raster).box.strips():
        with reading(path):
            data = raster.read(1, window=box.window).ravel()
        changes = data[np.concatenate([[True], data[1:] != data[:-1]])]
        found.update(np.unique(changes[~np.isnan(changes)])[: 2 * IGNORE].tolist())
        if len(found) > 2 * IGNORE:
            break
    return found


class MapReader:
    """A map that names its classes is matched to `table` by name.

    Any other holds the table's colours or values, or indices into it with 255 for nodata.
    """

    def __init__(
        self,
        stack: ExitStack,
        path: InputPath,
        table: ClassTable | None,
        coding: MapCoding | None = None,
    ) -> None:
        self.path, self._raster = path, stack.enter_context(open_raster(path))
        self.grid, own = Grid.of(self._raster), stored_table(self._raster)
        self.record = stored_record(self._raster)
        if (chosen := table or own) is None:
            raise InputError(f"{path}: does not name its classes; give them with --classes")
        self.table, self.is_ours = chosen, own is not None
        if own and (strange := [name for name in own.names if name not in chosen.names]):
            raise InputError(
                f"{path}: has the classes {listing(strange)}, which are not among "
                f"{listing(chosen.names)}"
            )
        if self._raster.dtypes[0].startswith("float") and self._raster.count > 1:
            raise InputError(f"{path}: holds probabilities or an image, not a map of classes")
        self._labels, self._is_masked = None, has_own_mask(self._raster)
        if self._raster.count > 1 or (
            own is None and (coding or foreign_coding([path], chosen)) == "labels"
        ):
            self._labels = RasterLabels(stack, path, chosen, self.grid)
        order = [chosen.names.index(name) for name in (own or chosen).names]
        self._count, self._index_of = len(order), np.full(256, IGNORE, np.uint8)
        self._index_of[: len(order)] = order
        self._reordered = order != list(range(len(order)))
        # Among indices, a 255 that the table gives to a class is neither that class nor nodata.
        values = [entry.value for entry in chosen.classes]
        self._ambiguous = own is None and IGNORE in values and self._raster.nodata != IGNORE

    def read(self, box: Box) -> np.ndarray:
        if self._labels is not None:
            return self._labels.read(box)
        with reading(self.path):
            data = self._raster.read(1, window=box.window)
            if self._is_masked:
                is_mapped = self._raster.read_masks(1, window=box.window) > 0
                data = np.where(is_mapped, data, np.uint8(IGNORE))
        if data.dtype != np.uint8 or self._raster.nodata not in (None, IGNORE, *range(self._count)):
            data = np.where((data == self._raster.nodata) | np.isnan(data), IGNORE, data)
        wrong = (data >= self._count) & (data != IGNORE)
        if data.dtype != np.uint8:
            wrong |= (data < 0) | (data % 1 != 0)
        if wrong.any():
            raise InputError(
                f"{self.path}: holds {listing(np.unique(data[wrong]))}, but a map holds class "
                f"indices, 0 to {self._count - 1}, and 255 for nodata; or {BY_VALUE}"
            )
        if self._ambiguous and (data == IGNORE).any():
            raise InputError(
                f"{self.path}: holds 255 among class indices, but 255 is also a class's value. If "
                f"it means nodata, tag it so: rio edit-info --nodata 255 {self.path.name}"
            )
        data = data.astype(np.uint8, copy=False)
        return self._index_of[data] if self._reordered else data

    def verdict(self) -> list[Finding]:
        return self._labels.verdict() if self._labels else []
