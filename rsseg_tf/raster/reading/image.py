"""Reading an image's bands by windows, from whichever files and grids hold them."""

import copy
import re
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
from rasterio.enums import Compression, Resampling
from rasterio.io import DatasetReader

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import RGB, Band, BandNaming, choose_bands
from rsseg_tf.raster.bands.names import meanings
from rsseg_tf.raster.bands.nodata import fill_finding, fill_values, split_nodata
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.aligned import AlignedRaster
from rsseg_tf.raster.reading.border import SIDE, Border, corner_value, trace_border
from rsseg_tf.raster.reading.files import (
    has_alpha,
    has_own_mask,
    open_overview,
    open_variables,
    palette_of,
    reading,
)
from rsseg_tf.raster.reading.masked_zeros import MaskedZeros
from rsseg_tf.raster.reading.products import StatedBand, band_files
from rsseg_tf.support import limits
from rsseg_tf.support.console import add_finding
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

ScaleOffset = tuple[
    float, float
]  # a stored value times the first, plus the second, is the real one
KEEP_BORDER = "pass --keep-border, or say `keep_border: true` on its scene"
KEPT_BORDERS = 200
_BORDERS: dict[str, Border | None] = {}  # by the files' stamps, as a scene is opened many times


def colour_channels(names: Sequence[str]) -> tuple[int, int, int]:
    """Return the bands that act as red, green and blue: by name, else the first three."""
    lower = [name.lower() for name in names]
    if {"red", "green", "blue"} <= set(lower):
        return lower.index("red"), lower.index("green"), lower.index("blue")
    return (0, 1, 2) if len(names) >= 3 else (0, 0, 0)


class _BandSource:
    """One raster of an image."""

    def __init__(self, path: InputPath, raster: DatasetReader, stated: list[StatedBand]) -> None:
        """What its product has `stated` counts where the raster itself says nothing."""
        self.path, self.raster, self.grid = path, raster, Grid.of(raster)
        stated = stated if len(stated) == raster.count else [StatedBand()] * raster.count
        pairs = zip(raster.nodatavals, stated, strict=True)
        self.nodata = [said.nodata if own is None else own for own, said in pairs]
        self.palette = palette_of(raster)
        self.aligned: AlignedRaster | None = None
        self.mask_band: int | None = None  # an alpha band that is not taken as data
        if self.palette is not None:
            grey = (self.palette[:, :3] == self.palette[:, :1]).all()
            self.bands = [Band()] if grey else [Band(None, tag, True) for tag in RGB]
            self.storage = [(1.0, 0.0)] * len(self.bands)
        else:
            self.bands = _described(raster, stated)
            self.storage = [_storage(raster, i, stated[i - 1]) for i in raster.indexes]

    def read(self, box: Box, picks: list[int]) -> tuple[np.ndarray, np.ndarray | bool, list]:
        """Return the bands `picks`, where the masks allow them, and their nodata values."""
        tags = [self.nodata[0 if self.palette is not None else pick] for pick in picks]
        if self.aligned is not None:
            data, valid = self.aligned.read(box)
            data = data[picks] if valid is None else np.where(valid, data[picks], np.float32("nan"))
            return data, True, tags
        with reading(self.path):
            wanted = [0] if self.palette is not None else picks
            masks = [] if self.mask_band is None else [self.mask_band]
            data = self._planes([index + 1 for index in wanted + masks], box)
            known: np.ndarray | bool = True
            if has_own_mask(self.raster):
                known = self.raster.read_masks(1, window=box.window) != 0
        if self.palette is not None:
            colours = np.moveaxis(self.palette[data[0]], -1, 0)
            return colours[picks], known & (colours[3] != 0), [None] * len(picks)
        return (data[:-1], known & (data[-1] != 0), tags) if masks else (data, known, tags)

    def _planes(self, indexes: list[int], box: Box) -> np.ndarray:
        if len(set(self.raster.dtypes)) == 1:
            return self.raster.read(indexes, window=box.window)
        return np.stack([self.raster.read(index, window=box.window) for index in indexes])

    @property
    def is_jpeg(self) -> bool:
        return self.raster.driver == "JPEG" or self.raster.compression is Compression.jpeg

    @property
    def has_nodata(self) -> bool:
        """Whether the file says itself which pixels are empty. Then black is ground."""
        return self.mask_band is not None or has_own_mask(self.raster) or self.has_tag_of_zero

    @property
    def has_tag_of_zero(self) -> bool:
        return bool(self.nodata[0] == 0)

    @property
    def may_have_gaps(self) -> bool:
        raster = self.raster
        return (
            self.mask_band is not None
            or self.palette is not None
            or self.aligned is not None
            or has_own_mask(raster)
            or any(tag is not None for tag in self.nodata)
            or any(not dtype.startswith("uint") for dtype in raster.dtypes)
        )


def _described(raster: DatasetReader, stated: Sequence[StatedBand]) -> list[Band]:
    tags = [interpretation.name for interpretation in raster.colorinterp]
    usual = tags[:3] == RGB and not any(set(meanings(tags[3:])) - {None, "alpha"})
    variable = re.fullmatch(r"(?i)(?:netcdf|hdf5|zarr):.*[:/](.+)", raster.name)
    own = raster.tags(1).get("NETCDF_VARNAME") or (variable and variable[1])
    names = [
        name or said.name or (own if raster.count == 1 else None)
        for name, said in zip(raster.descriptions, stated, strict=True)
    ]
    last = meanings(names)[-1]
    # A band that is described as a measurement is one, whatever its tag.
    alpha = raster.count > 1 and (last == "alpha" or (has_alpha(raster) and last is None))
    return [
        Band(name, None if tag == "alpha" else tag, usual, alpha and index == raster.count)
        for index, name, tag in zip(raster.indexes, names, tags, strict=True)
    ]


def _storage(raster: DatasetReader, index: int, stated: StatedBand) -> ScaleOffset:
    scale, offset, tags = raster.scales[index - 1], raster.offsets[index - 1], raster.tags(index)
    # Sentinel-2 products have stored their values with this offset since 2022.
    shift = float(tags.get("BOA_ADD_OFFSET") or tags.get("RADIO_ADD_OFFSET") or 0)
    if (scale, offset) == (1, 0):
        scale, offset = stated.scale, stated.offset
    usable = scale != 0 and np.isfinite([scale, offset]).all()
    return (float(scale), float(offset or shift * scale)) if usable else (1.0, 0.0)


class ImageReader:
    """The bands of one file or of several, as they are stored, on the finest of their grids."""

    def __init__(
        self,
        stack: ExitStack,
        paths: Sequence[InputPath],
        layouts: Sequence[Sequence[str]] = (),
        naming: BandNaming | None = None,
        keep_border: bool = True,
    ) -> None:
        """`layouts` lists the band names that the image may have; `self.bands` is the one found.

        Without layouts, all bands are read in the files' order, and an alpha band is a mask.
        Without `keep_border`, a flat black or white border is nodata, and so are masked zeros.
        """
        self.paths = list(paths)
        self._reading = threading.Lock()  # GDAL's handle serves one thread at a time
        parts = [
            _BandSource(file, raster, stated)
            for path in paths
            for file, stated in band_files(path)
            for raster in open_variables(stack, file)
        ]
        self.grid = _finest([part.grid for part in parts])
        self.offered = [band for part in parts for band in part.bands]
        if len(self.offered) > limits.BANDS + len(parts):
            raise InputError(f"{listing(paths)}: has more than the limit of {limits.BANDS} bands")
        choice = choose_bands(listing(paths), self.offered, layouts, naming or BandNaming())
        self.bands, self.notes = choice.names, choice.notes
        homes = [(part, index) for part in parts for index in range(len(part.bands))]
        chosen = [homes[pick] for pick in choice.picks]
        self.storage = [part.storage[index] for part, index in chosen]
        self._parts: list[tuple[_BandSource, list[int]]] = []
        for part in parts:
            if not (picks := [index for home, index in chosen if home is part]):
                continue
            self._parts.append((part, picks))
            last = len(part.bands) - 1
            if part.bands[last].alpha and last not in picks:
                part.mask_band = last
            if part.grid.box != self.grid.box or (
                part.grid.placed and not part.grid.shares_pixels(self.grid)
            ):
                if part.palette is not None or (has_alpha(part.raster) and last in picks):
                    raise InputError(f"{part.path}: is not on its image's grid; resample it first")
                part.aligned = AlignedRaster(
                    stack, part.path, self.grid, Resampling.bilinear, raster=part.raster
                )
                remark = "is resampled to the grid of the finest band"
                self.notes.append(Finding("resampled", remark, file=part.path))
        in_files = [(part, index) for part, picks in self._parts for index in picks]
        self._order = [in_files.index(home) for home in chosen]
        self.infers_nodata = not (keep_border or any(part.has_nodata for part, _ in self._parts))
        # In a single band, such as a height or an index, zero is an ordinary value.
        # JPEG blurs the edge by which a mask is known, and is slow to read in cells.
        is_sharp = len(chosen) > 1 and not any(part.is_jpeg for part, _ in self._parts)
        self._zeros = None
        if self.infers_nodata and is_sharp:
            self._zeros = MaskedZeros(self._read_within_border, self.grid.box)
        # A tag of 0 in one colour alone is mostly a dark value, but may be that band's own gap.
        self._band_zeros = {
            band: MaskedZeros(partial(self._read_band, band), self.grid.box)
            for band, meaning in enumerate(meanings(self.bands))
            if meaning and len(chosen) > 1 and chosen[band][0].has_tag_of_zero
        }

    @property
    def may_have_gaps(self) -> bool:
        """False if neither the files' headers nor any read so far has shown nodata."""
        is_masked = self._zeros is not None and self._zeros.found
        return is_masked or any(p.may_have_gaps for p, _ in self._parts) or self.border is not None

    @property
    def may_infer_nodata(self) -> bool:
        return self._zeros is not None or self.border is not None

    @property
    def pixel_bytes(self) -> int:
        """What a pixel takes once decoded, with the bands that are not used."""
        types = (dtype for part, _ in self._parts for dtype in part.raster.dtypes)
        return sum(np.dtype(dtype).itemsize for dtype in types)

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return (bands, H, W) in the file's type, and which pixels have data."""
        data, valid, inferred = self.read_inferred(box)
        return data, valid & ~inferred

    def read_inferred(self, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the bands, what the file has as data, and which of that is taken for nodata."""
        data, stated = self._read(box)
        inferred = self._in_border(data, box) & stated
        if self._zeros:
            masked = self._zeros.within(data, stated & ~inferred, box, self.grid.box)
            if masked.any():
                remark = f"its masked zeros are read as nodata; if they are ground, {KEEP_BORDER}"
                add_finding(self.notes, Finding("border", remark, file=self.paths[0]))
                inferred |= masked
        for band, zeros in self._band_zeros.items():
            if (gap := zeros.within(data[band, None], stated, box, self.grid.box)).any():
                data = data.astype(np.float32)
                data[band, gap] = np.nan
        return data, stated, inferred

    def _read_band(self, band: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
        data, valid = self._read(box)
        return data[band, None], valid

    def _in_border(self, data: np.ndarray, box: Box) -> np.ndarray:
        border = self.border
        return border.within(data, box, self.grid.box) if border else np.zeros(box.shape, bool)

    def _read_within_border(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        data, valid = self._read(box)
        return data, valid & ~self._in_border(data, box)

    @cached_property
    def is_8_bit(self) -> bool:
        return all(
            set(p.raster.dtypes) == {"uint8"} or p.palette is not None for p, _ in self._parts
        )

    @cached_property
    def stated_bits(self) -> int | None:
        """The bit depth above 8 that the files state for all bands, as NBITS."""
        depths = {
            part.raster.tags(pick + 1, "IMAGE_STRUCTURE").get("NBITS", "0")
            if part.palette is None and part.raster.dtypes[pick].startswith("uint")
            else "0"
            for part, picks in self._parts
            for pick in picks
        }
        return bits if len(depths) == 1 and (bits := int(depths.pop())) > 8 else None

    @cached_property
    def border(self) -> Border | None:
        """The image's flat border, if it has one and that is to be nodata."""
        if not self.infers_nodata:
            return None
        stamps = [(str(p), p.stat().st_size, p.stat().st_mtime_ns) for p in self.paths]
        key = digest_of(stamps, [picks for _, picks in self._parts])
        try:
            border = _BORDERS[key]
        except KeyError:
            if len(_BORDERS) >= KEPT_BORDERS:
                _BORDERS.clear()
            border = _BORDERS[key] = self._find_border()
        if border:
            remark = (
                f"its flat {'white' if border.value else 'black'} border is read as nodata; if it "
                f"is ground, {KEEP_BORDER}"
            )
            self.notes.append(Finding("border", remark, file=self.paths[0]))
        return border

    def _find_border(self) -> Border | None:
        if (value := corner_value(self._read, self.grid.box)) is None:
            return None
        shrink = min(1, SIDE / max(self.grid.box.shape))
        height, width = (max(1, int(side * shrink)) for side in self.grid.box.shape)
        with ExitStack() as stack:
            small = self._overview(stack, (height, width))
            return trace_border(small._read, small.grid.box, value, small is self)

    def _read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        planes, tags, valid = [], [], np.ones(box.shape, bool)
        for part, picks in self._parts:
            with self._reading:
                data, known, nodata = part.read(box, picks)
            planes.append(data)
            valid &= known
            tags += nodata
        data = np.concatenate(planes) if len(planes) > 1 else planes[0]
        data, valid = split_nodata(data, tags, valid)
        if (fills := fill_values(data, False)) is not None:
            if (own := fills & valid).any():
                add_finding(self.notes, fill_finding(self.paths[0], data[own][0]))
            data, valid = split_nodata(np.where(fills, np.float32("nan"), data), [None], valid)
        return data if self._order == sorted(self._order) else data[self._order], valid

    def reduced(self, stack: ExitStack, shape: tuple[int, int]) -> "ImageReader":
        """Return a reader of the smallest overviews that have at least `shape`, or this one."""
        smaller = self._overview(stack, shape)
        if smaller is not self:
            smaller.border = self.border
        return smaller

    def _overview(self, stack: ExitStack, shape: tuple[int, int]) -> "ImageReader":
        factors = [part.raster.overviews(1) for part, _ in self._parts]
        most = min(own / wanted for own, wanted in zip(self.grid.box.shape, shape, strict=True))
        levels = [level for level, factor in enumerate(factors[0]) if factor <= most * 1.01]
        plain = all(part.aligned is None and part.palette is None for part, _ in self._parts)
        if not levels or not plain or any(own != factors[0] for own in factors):
            return self
        smaller = copy.copy(self)
        smaller._parts = [(copy.copy(part), picks) for part, picks in self._parts]
        for part, _ in smaller._parts:
            whole = part.raster
            part.raster = stack.enter_context(open_overview(part.path, whole, levels[-1]))
            if has_own_mask(whole) != has_own_mask(part.raster):
                return self
        if len(shapes := {part.raster.shape for part, _ in smaller._parts}) > 1:
            return self
        smaller.grid = self.grid.resized(*shapes.pop())
        return smaller


def _finest(grids: list[Grid]) -> Grid:
    """Return the first grid, unless another has clearly smaller pixels."""
    finest = grids[0]
    for grid in grids[1:]:
        if grid.pixel_size and finest.pixel_size and grid.pixel_size < 0.95 * finest.pixel_size:
            finest = grid
    return finest
