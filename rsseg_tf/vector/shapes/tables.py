"""Tables of shapes: which row names the columns, and which columns place a row on an image."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import LON_LAT, Grid
from rsseg_tf.support import limits
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_decoded, read_head
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image, search_box
from rsseg_tf.vector.shapes.sheets import SEPARATORS, WORKBOOKS, Row, text_rows, workbook_rows

TITLE_ROWS = 20  # that may stand above the names of the columns
WEB_MERCATOR = CRS.from_epsg(3857)
# Names that settle which columns are the coordinates, the least doubtful first.
_PAIRS = (
    ("lon|long|lng|longitude", "lat|latitude"),
    ("easting|east", "northing|north"),
    ("x|pointx|xcoord|coordx|xcoordinate", "y|pointy|ycoord|coordy|ycoordinate"),
)
# These count only where no other columns could, as an orchard has rows and columns too.
_PIXEL_PAIRS = (
    ("col|column|px|pixelx|xpixel|xpx|xpix|cx|centerx|xcenter|centrex|xcentre",
     "row|py|pixely|ypixel|ypx|ypix|cy|centery|ycenter|centrey|ycentre"),
    ("axis1", "axis0"),  # napari's
)  # fmt: skip
_UNIT = re.compile(r"\(.*\)|\[.*\]|[\W_](deg|degrees|dd|m|wgs_?84)\s*$|[\W_]")
_GEOMETRY = re.compile(r'(?i)(multi)?(point|linestring|polygon)[ zm]*\(|\{.*"coordinates"')
_SEXAGESIMAL = re.compile(
    r"([-NSEW]?) *([\d.,]+) *(?:[°º] *(?:([\d.,]+) *['\u2032] *(?:([\d.,]+)[\"'\u2033]*)?)?)?"
    r" *([NSEW]?)"
)
_PLAIN = re.compile(r"-?\d{1,99}\.?\d*")
_MISSING = ("NA", "#N/A", "NaN", "NULL", "<Null>")  # as R, Excel, databases and ArcGIS write it
_NAME_THEM = "call them lon and lat, or x and y for those of the image"


def _number(text: str) -> float:
    """Return NaN for other text. Of a comma and a point, the last is the decimal mark."""
    if _PLAIN.fullmatch(text):
        return float(text)
    text = text.replace("\u2212", "-")
    if re.search("[°ºNSEW]", text) and (angle := _SEXAGESIMAL.fullmatch(text)):
        parts = (_number(own or "0") / 60**at for at, own in enumerate(angle.groups()[1:4]))
        return sum(parts) * (-1 if (angle[1] or angle[5]) in ("-", "S", "W") else 1)
    text = re.sub(r"[\s'\xb0]", "", text)
    if text.count(",") == 1 and text.rfind(",") > text.rfind("."):
        text = text.replace(".", "").replace(",", ".")
    with suppress(ValueError):
        if math.isfinite(value := float(text.replace(",", ""))):
            return value
    return math.nan


def _could_locate(cell: str) -> bool:
    """Coordinates have decimals or are large, unlike most counts and codes."""
    return abs(value := _number(cell)) >= 10_000 or value % 1 > 0


def _named_pair(
    header: Sequence[str], pairs: Sequence[tuple[str, str]] = _PAIRS
) -> tuple[int, int, bool] | None:
    """Return the columns of x and y, and whether they are called degrees."""
    names = [_UNIT.sub("", cell.lower()) for cell in header]
    for pair in pairs:
        xs, ys = ([i for i, name in enumerate(names) if name in own.split("|")] for own in pair)
        if xs and ys:
            return xs[0], ys[0], pair is _PAIRS[0]
    return None


def _header(rows: Iterable[Row]) -> tuple[bool, int, int] | None:
    """Find the row above the data: whether it names coordinates, its width, and its place."""
    top = [cells for _, cells in islice(rows, TITLE_ROWS + 1)]
    for index, cells in enumerate(top):
        if _named_pair(cells):
            return True, 0, index
    for index, (cells, below) in enumerate(pairwise([*top, []])):
        values = [
            value
            for name, value in zip(cells, below, strict=False)
            if name and math.isnan(_number(name)) and not _GEOMETRY.match(name)
        ]
        if sum(map(_could_locate, values)) > 1 or any(map(_GEOMETRY.match, values)):
            return False, len(cells), index
        if _named_pair(cells, _PIXEL_PAIRS):
            return False, len(cells), index
    return None


@dataclass(frozen=True)
class Placement:
    """One way to read a table's rows as shapes."""

    columns: tuple[int, ...]  # of x and y, or of whole geometries
    crs: CRS | None  # None stands for the image's
    notes: list[Finding] = field(default_factory=list)


class Table:
    """The rows under a header. `is_guess` says that the code page of their text is not known."""

    def __init__(self, path: InputPath, rows: Sequence[Row], is_guess: bool = False) -> None:
        self.path, self.is_guess = path, is_guess
        (_, self._names), *body = rows
        width = len(self._names)
        for line, cells in body:
            if any(cells[width:]):
                raise InputError(
                    f"{path}, line {line}: it has more cells than there are columns, as with "
                    "decimal commas"
                )
        self.lines = np.array([line for line, _ in body], int)
        self._cells = [
            [own[i] if i < len(own) and own[i] not in _MISSING else "" for _, own in body]
            for i in range(width)
        ]
        self._shapes: dict[tuple[int, ...], np.ndarray] = {}
        self._stated = _stated_crs(path)
        named = _named_pair(self._names)
        whole = [i for i, own in enumerate(self._cells) if any(map(_GEOMETRY.match, own[:20]))]
        if whole and (not named or self._names[whole[0]].lower() == "wkt"):
            self.plain, self._is_settled = Placement((whole[0],), self._stated), True
            self._numbers = dict(enumerate(shapely.bounds(self.shapes((whole[0],))).T[:2]))
        else:
            likely = [i for i, own in enumerate(self._cells) if any(map(_could_locate, own[:20]))]
            if not named and (pixels := _named_pair(self._names, _PIXEL_PAIRS)):
                named = pixels if len(set(likely) - set(pixels[:2])) < 2 else None
            columns = named[:2] if named else tuple(likely)
            self._numbers = {i: np.array([_number(own) for own in self._cells[i]]) for i in columns}
            in_degrees = named and named[2] and self._could_be_degrees()
            self.plain = Placement(columns[:2], LON_LAT if in_degrees else None)
            self._is_settled = named is not None
        if self._is_settled:
            self._check(self.plain.columns)

    def columns(self, placement: Placement) -> dict[str, list[str]]:
        """Return the cells of each column that does not place the rows."""
        taken = placement.columns if self._is_settled or placement is not self.plain else ()
        kept = [i for i, name in enumerate(self._names) if name and i not in taken]
        if twice := {self._names[i] for i in kept if self._names.count(self._names[i]) > 1}:
            raise InputError(
                f"{self.path}: has several columns called {listing(twice)}; rename them"
            )
        return {self._names[i]: self._cells[i] for i in kept}

    def shapes(self, columns: tuple[int, ...]) -> np.ndarray:
        if columns not in self._shapes:
            self._shapes[columns] = (
                shapely.force_2d(np.array([_geometry(c) for c in self._cells[columns[0]]], object))
                if len(columns) == 1
                else shapely.points(np.column_stack([self._numbers[i] for i in columns]))
            )
        return self._shapes[columns]

    def _check(self, columns: tuple[int, ...]) -> None:
        """A row may lack its geometry, as a feature may, but not one of its coordinates."""
        if len(columns) == 1:
            given = np.array(list(map(bool, self._cells[columns[0]])))
            broken = shapely.is_missing(self.shapes(columns)) & given
        else:
            broken = np.isnan([self._numbers[i] for i in columns]).any(0)
        for row in np.flatnonzero(broken):
            cells = " and ".join(repr(self._cells[i][row][:30]) for i in columns)
            raise InputError(
                f"{self.path}, line {self.lines[row]}: {cells} are no coordinates; correct "
                "them, or delete the row"
            )

    def _could_be_degrees(self) -> bool:
        x, y, *_ = self._numbers.values()
        return not ((abs(x) > 360).any() or (abs(y) > 90).any())

    def placement_on(self, grid: Grid) -> Placement:
        """Return the columns and the CRS that put the rows on an image."""
        if not grid.ground_crs and not self._is_settled:
            raise InputError(f"{self.path}: no row names the columns of x and y; {_NAME_THEM}")
        if not grid.ground_crs:
            return self.plain
        others = (None, LON_LAT, self._stated, WEB_MERCATOR)
        systems = list(dict.fromkeys([self.plain.crs, *others]))
        hits = np.array([self._hits(grid, crs) for crs in systems])
        if self._is_settled and hits[:, 0, 1].any():
            return Placement(self.plain.columns, systems[(hits[:, 0, 1] > 0).argmax()])
        # Names are overruled only by most of the rows.
        least = len(self.lines) / 2 if self._is_settled else 0
        if len(self.plain.columns) == 1 or hits.max() <= least:
            in_degrees = self._is_settled and not self.plain.crs and self._could_be_degrees()
            return Placement(self.plain.columns, LON_LAT) if in_degrees else self.plain
        indices = list(self._numbers)
        best = np.argwhere(hits == hits.max()).tolist()
        return self._only_one([((indices[x], indices[y]), systems[at]) for at, x, y in best], grid)

    def _hits(self, grid: Grid, crs: CRS | None) -> np.ndarray:
        """Count the rows on the image, for each column as x and each other one as y."""
        west, south, east, north = search_box(grid, crs) or [math.nan] * 4
        values = np.array(list(self._numbers.values()))
        xs, ys = (values >= west) & (values <= east), (values >= south) & (values <= north)
        return np.asarray(xs.astype(float) @ ys.T * (1 - np.eye(len(values))))

    def _only_one(self, found: list[tuple[tuple[int, int], CRS | None]], grid: Grid) -> Placement:
        """A table may well give the same places twice, as in degrees and in metres."""
        self._check(found[0][0])
        pixels = (
            into_pixels(onto_image(self.shapes(columns), crs, grid, self.path), grid)
            for columns, crs in found
        )
        first = next(pixels)
        pairs = [f"x from '{self._names[x]}' and y from '{self._names[y]}'" for (x, y), _ in found]
        if any((shapely.distance(first, other) > 1).any() for other in pixels):
            raise InputError(
                f"{self.path}: its rows lie on the image with {', or '.join(pairs[:4])}; choose "
                f"the coordinates, and {_NAME_THEM}"
            )
        remark = f"is read with {pairs[0]}, which puts its rows on the image"
        return Placement(*found[0], [Finding("label-reading", remark, file=self.path)])


def _geometry(text: str) -> shapely.Geometry | None:
    parse = shapely.from_geojson if text.startswith("{") else shapely.from_wkt
    return parse(text, on_invalid="ignore")


def _stated_crs(path: InputPath) -> CRS | None:
    if (file := native_path(path).with_suffix(".prj")).is_file():
        with suppress(CRSError):
            return CRS.from_wkt(read_head(file, 1 << 16))
    return None


def has_coordinates(path: InputPath) -> bool:
    """Whether a text file or a workbook begins like a table of shapes."""
    with suppress(InputError):
        if path.suffix.lower() in WORKBOOKS:
            return any(map(_header, workbook_rows(path).values()))
        text = read_head(path, 1 << 16)
        return any(_header(text_rows(text, own, path)) for own in SEPARATORS)
    return False


def text_table(path: InputPath, encoding: str | None = None) -> Table:
    text, is_guess = read_decoded(path, limits.TABLE_BYTES, encoding)
    found = {own: at for own in SEPARATORS if (at := _header(text_rows(text, own, path)))}
    if not found:
        raise InputError(
            f"{path}: no row names the columns of the coordinates; {_NAME_THEM} (it begins with "
            f"{text[:60].partition(chr(10))[0].strip()!r})"
        )
    separator = max(found, key=lambda own: found[own][:2])
    return Table(path, list(text_rows(text, separator, path))[found[separator][2] :], is_guess)


def workbook_tables(path: InputPath) -> dict[str, Table]:
    """Return the sheets that have coordinates. If some name theirs, the others are left out."""
    sheets = workbook_rows(path)
    found = {name: at for name, rows in sheets.items() if (at := _header(rows))}
    if not found:
        raise InputError(f"{path}: no sheet has columns of coordinates; {_NAME_THEM}")
    best = max(is_named for is_named, _, _ in found.values())
    return {name: Table(path, sheets[name][at[2] :]) for name, at in found.items() if at[0] == best}
