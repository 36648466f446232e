"""Points in a CSV file, as spreadsheets and GPS receivers save them."""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from rsseg_tf.errors import InputError, listing
from rsseg_tf.support import limits
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_noted

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
SEPARATORS = ",;\t|"
TITLE_ROWS = 20  # that may stand above the names of the columns
# The names of the two coordinates, the least doubtful first.
_PAIRS = (
    ("lon|long|lng|longitude", "lat|latitude"),
    ("easting|east", "northing|north"),
    ("x|pointx|xcoord|coordx|xcoordinate", "y|pointy|ycoord|coordy|ycoordinate"),
)
_UNIT = re.compile(r"\(.*\)|\[.*\]|[\W_](deg|degrees|dd|m|wgs_?84)\s*$|[\W_]")


class PointTable(NamedTuple):
    geojson: bytes  # whose features have their line in the file as their id
    says_degrees: bool  # by the names of its columns
    points: list[tuple[float, float]]
    notes: list[Finding]

    @property
    def could_be_degrees(self) -> bool:
        return all(abs(x) <= 360 and abs(y) <= 90 for x, y in self.points)


def _coordinates(header: Sequence[str]) -> tuple[int, int, bool] | None:
    """Return the columns of x and y, and whether they are called degrees."""
    names = [_UNIT.sub("", cell.lower()) for cell in header]
    for pair in _PAIRS:
        xs, ys = ([i for i, name in enumerate(names) if name in own.split("|")] for own in pair)
        if xs and ys:
            return xs[0], ys[0], pair is _PAIRS[0]
    return None


def _number(text: str) -> float:
    """Read a decimal comma too. Of a comma and a point, the last is the decimal mark."""
    text = re.sub(r"[\s'\xb0]", "", text).replace("\u2212", "-")
    if text.count(",") == 1 and text.rfind(",") > text.rfind("."):
        text = text.replace(".", "").replace(",", ".")
    if not math.isfinite(value := float(text.replace(",", ""))):
        raise ValueError(text)
    return value


def _header(text: str, path: InputPath) -> tuple[str, int]:
    """Return the separator, and the number of the row that names the columns."""
    for separator in SEPARATORS:
        with suppress(csv.Error):
            rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            for number, row in enumerate(islice(rows, TITLE_ROWS)):
                if _coordinates(row):
                    return separator, number
    raise InputError(
        f"{path}: no row names the columns of the coordinates; call them lon and lat, or x and y "
        f"for those of the image (it begins with {text[:60].partition(chr(10))[0].strip()!r})"
    )


def read_point_table(path: InputPath, encoding: str | None = None) -> PointTable:
    text, notes = read_noted(path, limits.TABLE_BYTES, encoding)
    separator, skipped = _header(text, path)
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    header = [cell.strip() for cell in next(islice(rows, skipped, None))]
    found = _coordinates(header)
    assert found is not None
    *columns, says_degrees = found
    fields = {i: name for i, name in enumerate(header) if name and i not in columns}
    if twice := {name for name in fields.values() if header.count(name) > 1}:
        raise InputError(f"{path}: has several columns called {listing(twice)}; rename them")
    features, points = [], []
    try:
        for row in (row for row in rows if "".join(row).strip()):
            if "".join(row[len(header) :]).strip():
                raise ValueError("it has more cells than there are columns, as with decimal commas")
            row += [""] * (len(header) - len(row))
            try:
                points.append((_number(row[columns[0]]), _number(row[columns[1]])))
            except ValueError:
                given = " and ".join(repr(row[column][:30]) for column in columns)
                raise ValueError(f"{given} are no coordinates; write decimal numbers") from None
            features.append({
                "type": "Feature", "id": rows.line_num,
                "properties": {name: row[i].strip() for i, name in fields.items()},
                "geometry": {"type": "Point", "coordinates": points[-1]},
            })  # fmt: skip
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None
    layer = {"type": "FeatureCollection", "name": "points", "features": features}
    return PointTable(json.dumps(layer).encode(), says_degrees, points, notes)
