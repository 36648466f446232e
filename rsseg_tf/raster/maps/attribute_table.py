"""A raster attribute table inside a GeoTIFF, where GDAL 3.12 and later read it.

Earlier versions ignore it and cannot write it, nor can rasterio. Adding it to a finished COG would
move the tags behind the pixels. So an ordinary item of the GDAL_METADATA tag holds its room, and
is then overwritten byte for byte.
"""

import mmap
from pathlib import Path

from rasterio.io import DatasetWriter

_ITEM = '<Item name="DEFAULT_RASTER_ATTRIBUTE_TABLE" sample="0" role="rat">{}</Item>'
_ROOM = "RSSEG_TF_ROOM"


def reserve_table(raster: DatasetWriter, table: str) -> None:
    """Make room for the XML of `table`, which copies of the raster keep."""
    raster.update_tags(**{_ROOM: "x" * len(_ITEM.format(table).encode())})


def embed_table(path: Path, table: str) -> None:
    """Write `table` into the room that was reserved for it."""
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if (start := content.find(f'<Item name="{_ROOM}">'.encode())) < 0:
                raise OSError("the file lacks its metadata")
            end = content.find(b"</Item>", start) + len(b"</Item>")
        file.seek(start)
        file.write(_ITEM.format(table).encode().ljust(end - start))
