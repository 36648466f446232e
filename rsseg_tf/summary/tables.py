"""A summary's rows as text, JSON, CSV and a workbook."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rich.cells import cell_len

from rsseg_tf.errors import InputError
from rsseg_tf.summary.figures import Figures, Row
from rsseg_tf.support.findings.finding import silenced_stops
from rsseg_tf.support.outputs import atomic

SHEET_ROWS = 1_048_575
_TITLES = {"area_m2": "area (m2)", "share": "of mapped", "zone_share": "of zone"}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# A formula, or what a spreadsheet would read as a number, a date or a truth value.
_RETYPED = re.compile(
    rf"(?is)[=+\-@\t\r].*|\d[\d.,:/ %-]*(e[+-]?\d+)?|[.,]\d+|true|false"
    rf"|{_MONTH}[ ./-]*\d+|\d+[ ./-]*{_MONTH}"
)
_PLAIN_NUMBER = re.compile(r"0|[1-9]\d{0,10}")  # which it shows as it was typed


def _cell(row: Row, key: str) -> str:
    if (value := row.get(key)) is None or isinstance(value, str):
        return value or ""
    if key.endswith("share"):
        return f"{value:.1%}" if not 0 < value < 0.0005 else "<0.1%"
    return f"{value:,.0f}" if key == "count" or not 0 < value < 100 else f"{value:.3g}"


def text_lines(figures: Figures) -> Iterator[str]:
    """Yield the lines of a table. Unlike `console.table`, it never holds all the rows."""
    keys = figures.keys if figures.has_zones else figures.keys[1:]
    titles = _TITLES | ({} if figures.has_zones else {"zone_share": "of all"})
    if not figures.mapped or not figures.columns[-1].values.any():  # the two shares are alike
        keys = [key for key in keys if key != "zone_share" or (figures.outlined and figures.mapped)]
        titles |= {"share": "share"}
    header = [titles.get(key, key) for key in keys]
    widths = list(map(len, header))
    for row in figures.rows():
        widths = [
            max(own, cell_len(_cell(row, key))) for own, key in zip(widths, keys, strict=True)
        ]

    def line(cells: list[str]) -> str:
        gaps = (" " * (own - cell_len(cell)) for own, cell in zip(widths, cells, strict=True))
        padded = (
            cell + gap if key in ("zone", "class") else gap + cell
            for key, cell, gap in zip(keys, cells, gaps, strict=True)
        )
        return f"| {' | '.join(padded)} |"

    yield line(header)
    yield f"|{'|'.join('-' * (own + 2) for own in widths)}|"
    yield from (line([_cell(row, key) for key in keys]) for row in figures.rows())


def json_lines(figures: Figures) -> Iterator[str]:
    """Yield the lines of a list, with one for each row."""
    before = "["
    for number, row in enumerate(figures.rows()):
        yield before + "," * (number > 0)
        before = f"  {json.dumps(row)}"
    yield from (before, "]")


def _as_text(name: str) -> str:
    return f"'{name}" if _RETYPED.fullmatch(name) and not _PLAIN_NUMBER.fullmatch(name) else name


def _silenced() -> dict[str, str]:
    """Return the column that records the stops that were silenced, if there were any."""
    codes = " ".join(dict.fromkeys(own["code"] for own in silenced_stops()))
    return {"silenced": codes} if codes else {}


def write_csv(figures: Figures, target: Path) -> None:
    """By its byte order mark, Excel knows UTF-8."""
    with atomic(target) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, [*figures.keys, *(silenced := _silenced())])
        writer.writeheader()
        for row in figures.rows():
            writer.writerow(row | {key: _as_text(row[key]) for key in ("zone", "class")} | silenced)


def write_workbook(figures: Figures, target: Path) -> None:
    import pyogrio  # slow to load

    if len(rows := list(figures.rows())) > SHEET_ROWS:
        raise InputError(f"{target}: a sheet cannot hold {len(rows):,} rows; write a .csv")
    columns = [
        np.array([row.get(key) for row in rows], object if key in ("zone", "class") else float)
        for key in figures.keys
    ]
    columns += [np.full(len(rows), codes, object) for codes in _silenced().values()]
    keys = [*figures.keys, *_silenced()]
    content = io.BytesIO()
    pyogrio.raw.write(content, None, columns, keys, layer="summary", driver="XLSX")
    with atomic(target) as draft:
        draft.write_bytes(content.getvalue())


TABLES = {".csv": write_csv, ".xlsx": write_workbook}
