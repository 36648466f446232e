"""Maps and probabilities on disk: Cloud Optimized GeoTIFFs that carry their class table."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import IGNORE, ClassTable, LabelClass, to_hex
from rsseg_tf.raster.grids.boxes import Box, cached_rows
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, Grid
from rsseg_tf.raster.maps.attribute_table import embed_table, reserve_table
from rsseg_tf.raster.maps.legends import attribute_table, raster_legend
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.support import limits
from rsseg_tf.support.config import check_format
from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.outputs import (
    DRAFT,
    publish,
    remove_sidecars,
    scratch_beside,
    write_failure,
    write_text,
)
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.url import is_url

FORMAT = 3  # adds `points` to classes; an earlier map reads as it is
TAG = "RSSEG_TF"
MAPPED_TAG = "RSSEG_TF_MAPPED_PIXELS"  # by which `evaluate` sees that a map was emptied later
BLOCK = 512


class RasterWriter:
    """A raster that is written box by box, and becomes a COG only once it reads back whole."""

    def __init__(
        self, stack: ExitStack, target: Path, grid: Grid, count: int, dtype: str, nodata: Any
    ) -> None:
        self.target, self._dtype = target, dtype
        self._folder = stack.enter_context(scratch_beside(target))
        self._checksums: dict[Box, int] = {}
        self._finished, self._mapped = False, 0
        self.table: ClassTable | None = None  # of a map, for its legend
        self.record: dict[str, Any] | None = None  # for its tag, which the silenced stops join
        with self._writing():
            self.raster = stack.enter_context(
                rasterio.open(
                    self._folder / "blocks",
                    "w",
                    driver="GTiff",
                    count=count,
                    dtype=dtype,
                    nodata=nodata,
                    tiled=True,
                    interleave="band",
                    photometric="MINISBLACK",
                    bigtiff="IF_SAFER",
                    sparse_ok=True,
                    **({"compress": "packbits"} if dtype == "uint8" else {}),
                    **grid.profile(),
                )
            )
            self.raster.update_tags(**grid.tags())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (*GDAL_ERRORS, OSError, SystemError) as error:
            raise write_failure(self.target, error.__cause__ or error) from error

    def write(self, box: Box, data: np.ndarray) -> None:
        """Write (bands, H, W), or (H, W) for one band. Boxes must not overlap."""
        data = np.ascontiguousarray(data.reshape(-1, *box.shape), self._dtype)
        self._checksums[box] = zlib.crc32(data.data)
        if self.table:
            self._mapped += int(np.count_nonzero(data != IGNORE))
        with self._writing():
            self.raster.write(data, window=box.window)

    def keep_as(self, path: Path) -> None:
        """End a raster that is only a step on the way, and move it to `path` beside the target."""
        with self._writing():
            self.raster.close()
            with rasterio.open(self._folder / "blocks") as written:
                self._verify(written)
            (self._folder / "blocks").replace(path)

    def _verify(self, written: DatasetReader) -> None:
        """GDAL reports some failed writes only in its log, so read everything back."""
        for box, checksum in self._checksums.items():
            if zlib.crc32(written.read(window=box.window).data) != checksum:
                raise OSError("the file does not read back as it was written")

    def finish(self) -> None:
        """Convert and check the draft, but leave the target as it is."""
        legend = attribute_table(self.table) if self.table else None
        with self._writing():
            if self.record is not None:
                stops = {"silenced": found} if (found := silenced_stops()) else {}
                self.raster.update_tags(**{TAG: json.dumps(self.record | stops)})
            if legend:
                self.raster.update_tags(**{MAPPED_TAG: self._mapped})
                reserve_table(self.raster, legend)
            self.raster.close()
            floats = {"predictor": "YES", "level": 1} if self._dtype == "float32" else {"level": 3}
            with rasterio.Env(COG_TMP_COMPRESSION="PACKBITS"):
                rasterio.shutil.copy(
                    self._folder / "blocks",
                    self._folder / DRAFT,
                    driver="COG",
                    compress="DEFLATE",
                    blocksize=BLOCK,
                    bigtiff="IF_SAFER",
                    overview_resampling="NEAREST",
                    num_threads=usable_cores(),
                    **floats,
                )
            if legend:
                embed_table(self._folder / DRAFT, legend)
            with rasterio.open(self._folder / DRAFT) as written:
                self._verify(written)
        self._finished = True

    def publish(self) -> None:
        if not self._finished:
            self.finish()
        with self._writing():
            remove_sidecars(self.target)
            publish(self._folder / DRAFT, self.target)
            # Its name may be too long for the file system, and the map can do without it.
            if self.table and len(os.fsencode(name := f"{self.target.name}.aux.xml")) <= 255:
                write_text(self.target.with_name(name), raster_legend(self.table))


def check_map_name(path: Path) -> None:
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{path}: the output is a GeoTIFF, so its name must end in .tif")


def _record(table: ClassTable, made_by: Mapping[str, Any]) -> dict[str, Any]:
    classes = [
        {"name": entry.name, "color": to_hex(rgb)}
        | {kind: True for kind in ("objects", "points") if getattr(entry, kind)}
        for entry, rgb in zip(table.classes, table.palette, strict=True)
    ]
    return {"format": FORMAT, "classes": classes, **made_by}


def map_writer(
    stack: ExitStack, target: Path, grid: Grid, table: ClassTable, made_by: Mapping[str, Any]
) -> RasterWriter:
    writer = RasterWriter(stack, target, grid, 1, "uint8", IGNORE)
    colours = {index: (*rgb, 255) for index, rgb in enumerate(table.palette)}
    writer.raster.write_colormap(1, colours | {IGNORE: (0, 0, 0, 0)})
    names = {f"CLASS_{index}": name for index, name in enumerate(table.names)}
    writer.table, writer.record = table, _record(table, made_by)
    writer.raster.update_tags(**names)
    return writer


def probabilities_writer(
    stack: ExitStack, target: Path, grid: Grid, table: ClassTable, made_by: Mapping[str, Any]
) -> RasterWriter:
    writer = RasterWriter(stack, target, grid, len(table), "float32", np.nan)
    writer.raster.descriptions = table.names
    writer.record = _record(table, made_by)
    return writer


def stored_record(raster: DatasetReader) -> dict[str, Any]:
    """Return what this package recorded in a raster; nothing for any other raster."""
    try:
        record = dict(json.loads(raster.tags().get(TAG, "{}")))
    except (ValueError, TypeError):
        raise InputError(f"{raster.name}: its {TAG} metadata is damaged") from None
    check_format(record, FORMAT, raster.name)
    return record


def stored_table(raster: DatasetReader) -> ClassTable | None:
    classes = stored_record(raster).get("classes")
    if not classes:
        return None
    # Colours for display need not be distinct, as those of a dataset file must.
    return ClassTable.model_construct(classes=tuple(LabelClass(**entry) for entry in classes))


def record_of(path: InputPath) -> dict[str, Any]:
    """Return what is recorded in a map; nothing for a file that is no sound map of ours."""
    try:
        with open_raster(path, limits.CLASSES) as raster:
            return stored_record(raster)
    except InputError:
        return {}


def signature_of(path: InputPath) -> str | None:
    """Return the signature of the model, settings and input that made a map, if it has one."""
    return record_of(path).get("signature")


def samples_behind(path: InputPath) -> InputPath | None:
    """Return the file of the samples that a map's model was taught on, if it is still there."""
    with open_raster(path) as raster:
        place = stored_record(raster).get("samples")
    if not isinstance(place, str) or is_url(path):
        return None
    return file if (file := path.parent / place).is_file() else None


def is_foreign(path: Path) -> bool:
    """Whether `path` is a sound raster that this package did not write."""
    try:
        with open_raster(path, limits.CLASSES) as raster:
            return TAG not in raster.tags()
    except InputError:
        return False


def most_likely(probabilities: np.ndarray) -> np.ndarray:
    """Return the first largest of (classes, H, W) at each pixel, 255 where it is NaN."""
    classes, height, width = probabilities.shape
    labels, rows = np.zeros((height, width), np.uint8), cached_rows(classes * width // 2)
    for top in range(0, height, rows):
        part, own = probabilities[:, top : top + rows], labels[top : top + rows]
        best, before = part.max(0), np.ones(own.shape, bool)
        for plane in part[:-1]:  # several times as fast as argmax over the first axis
            before &= plane != best
            own += before.view(np.uint8)
        own[np.isnan(best)] = IGNORE
    return labels
