"""What a product's metadata says about its band files, where the files themselves do not.

GDAL's own STAC driver is not used: it finds no asset by a relative path.
"""

import json
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.bands.names import is_quality
from rsseg_tf.raster.reading.files import RASTER_SUFFIXES
from rsseg_tf.support import limits
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_text

SENTINEL_2 = (*"12345678", "8A", "9", "10", "11", "12")  # as its metadata counts the bands
FEW = 64  # JSON files in a folder. Among more, only one that is named like the raster is its item.


class StatedBand(NamedTuple):
    name: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None


class Asset(NamedTuple):
    bands: list[StatedBand]
    is_data: bool  # and no preview or quality layer


def item_assets(path: InputPath) -> dict[Path, Asset] | None:
    """Return those rasters of a STAC item that are on this disk; None for any other file."""
    if not isinstance(path, Path) or path.suffix.lower() != ".json" or not path.is_file():
        return None
    if (item := _item(path, path.stat().st_mtime_ns)) is None:
        return None
    assets = {}
    try:
        # Earth Search keeps stating an offset that it has taken out of the pixels.
        is_shifted = item.get("properties", {}).get("earthsearch:boa_offset_applied") is True
        for key, asset in item["assets"].items():
            href = Path(unquote(urlsplit(asset["href"]).path))
            # A downloaded item may still have its server's addresses.
            places = (
                path.parent / href,
                path.parent / href.name,
                path.parent / (key + href.suffix),
            )
            file = next((own for own in places if own.is_file()), None)
            if file and file.suffix.lower() in RASTER_SUFFIXES:
                is_data = "data" in asset.get("roles", ["data"]) and not is_quality(key)
                assets[file] = Asset(_asset_bands(key, asset, is_shifted), is_data)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is no valid STAC item ({first_line(error)})") from None
    return assets


@lru_cache(FEW)
def _item(path: Path, _changed: int) -> dict[str, Any] | None:
    if path.stat().st_size > limits.CONFIG_BYTES or b"stac_version" not in (
        raw := path.read_bytes()
    ):
        return None
    try:
        item = json.loads(raw)
    except ValueError as error:
        raise InputError(f"{path}: is no valid STAC item ({first_line(error)})") from None
    return item if isinstance(item, dict) and item.get("type") == "Feature" else None


def _asset_bands(key: str, asset: Mapping[str, Any], is_shifted: bool) -> list[StatedBand]:
    """STAC 1.0 has a list for each extension. 1.1 has one, whose defaults are the asset's."""
    lists = [asset.get(name, []) for name in ("eo:bands", "raster:bands", "bands")]
    count, bands = max(1, *map(len, lists)), []
    for index in range(count):
        parts = [asset, *(own[index] for own in lists if index < len(own))]
        said = {name.split(":")[-1]: value for part in parts for name, value in part.items()}
        # Sentinel-2 has three bands of the common name "rededge".
        common = None if said.get("common_name") == "rededge" else said.get("common_name")
        name = common or said.get("name") or (key if count == 1 else None)
        offset, nodata = 0 if is_shifted else said.get("offset", 0), said.get("nodata")
        nodata = None if nodata is None else float(nodata)
        bands.append(StatedBand(name, float(said.get("scale", 1)), float(offset), nodata))
    return bands


def band_files(path: InputPath) -> list[tuple[InputPath, list[StatedBand]]]:
    """Return the files that hold an image's bands, each with what its product says of them."""
    if (assets := item_assets(path)) is None:
        return [(path, _stated_bands(path))]
    if not (data := [(file, own.bands) for file, own in assets.items() if own.is_data]):
        raise InputError(f"{path}: is a STAC item without its bands; download them beside it")
    return list(data)


def product_file(path: InputPath) -> Path | None:
    """Return the STAC item or the Sentinel-2 metadata that describes a raster."""
    if not isinstance(path, Path) or not path.is_file():
        return None
    folder = (path := path.absolute()).parent
    beside = _json_files(folder, folder.stat().st_mtime_ns)
    for item in beside if len(beside) <= FEW else [path.with_suffix(".json")]:
        if path in (item_assets(item) or ()):
            return item
    products = (own.parent for own in path.parents if own.name == "GRANULE")
    return next((file for own in products for file in own.glob("MTD_MSIL*.xml")), None)


@lru_cache(FEW)
def _json_files(folder: Path, _changed: int) -> list[Path]:
    return sorted(folder.glob("*.json"))


def _stated_bands(path: InputPath) -> list[StatedBand]:
    if (product := product_file(path)) is None:
        return []
    if assets := item_assets(product):
        return assets[Path(path).absolute()].bands
    band = re.search(r"_B0?(\d+A?)(_\d+m)?\.jp2$", path.name)
    offsets = _sentinel_offsets(product, product.stat().st_mtime_ns)
    return [StatedBand(offset=offsets.get(band[1], 0.0))] if band else []


@lru_cache(FEW)
def _sentinel_offsets(product: Path, _changed: int) -> dict[str, float]:
    """Not through GDAL, which opens no product of which only some files were downloaded."""
    found = re.findall(r'_ADD_OFFSET band_id="(\d+)">\s*(-?\d+)', read_text(product))
    offsets = {int(index): float(offset) for index, offset in found}
    return {name: offsets.get(index, 0.0) for index, name in enumerate(SENTINEL_2)}
