"""The cells of workbooks and of delimited text."""

import csv
import io
import zipfile
from collections.abc import Iterator

from rsseg_tf.errors import InputError
from rsseg_tf.raster.reading.files import archive_members
from rsseg_tf.support import limits
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.ogr import ogr

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOKS = {".xlsx": "XLSX", ".xlsm": "XLSX", ".ods": "ODS", ".xls": None}  # and their drivers
TABLE_SUFFIXES = (*TEXT_SUFFIXES, *WORKBOOKS)
SEPARATORS = ",;\t|"
WORKBOOK_BYTES = 4 * limits.TABLE_BYTES  # unpacked, as GDAL keeps all cells in memory
Row = tuple[int, list[str]]  # its line in the file, and its cells

csv.field_size_limit(limits.TABLE_BYTES)  # a cell may hold a polygon


def text_rows(text: str, separator: str, path: InputPath) -> Iterator[Row]:
    """Yield the rows that are not blank.

    GDAL's CSV driver cuts each row to the length of the first, and says nothing. That would lose
    the columns under a title, and hide the cells that decimal commas add.
    """
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in rows:
            if any(cells := [cell.strip() for cell in row]):
                yield rows.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None


def workbook_rows(path: InputPath) -> dict[str, list[Row]]:
    """Return the rows of each sheet that are not blank. A formula gives its stored result."""
    if (driver := WORKBOOKS[path.suffix.lower()]) is None:
        raise InputError(f"{path}: is in Excel's old format; save it as .xlsx or .csv")
    archive_members(path)
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacks beyond the limit of {WORKBOOK_BYTES >> 20} MiB")
    # The prefix keeps every other driver from the file, whatever it holds.
    source, sheets = f"{driver}:{native_path(path)}", {}
    with ogr(path, "not a workbook that opens") as pyogrio:
        for name, _ in pyogrio.list_layers(source):
            _, lines, _, columns = pyogrio.raw.read(
                source, name, return_fids=True, HEADERS="DISABLE", FIELD_TYPES="STRING"
            )
            rows = ([(cell or "").strip() for cell in row] for row in zip(*columns, strict=True))
            numbered = zip(lines.tolist(), rows, strict=False)
            sheets[str(name)] = [(line, row) for line, row in numbered if any(row)]
    return sheets
