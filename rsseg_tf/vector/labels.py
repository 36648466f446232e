"""Burning polygons from GeoJSON, GeoPackage or Shapefile into a scene's grid."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio import features, warp
from rasterio.crs import CRS

from rsseg_tf.errors import InputError, first_line, listing, unknown
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.decoding import spellings
from rsseg_tf.raster.geometry import Box
from rsseg_tf.raster.grid import Grid
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.raster.source import GDAL_ERRORS
from rsseg_tf.support import limits


def describe_layer(path: Path, layer: str | None) -> dict[str, Any]:
    """Return pyogrio's description of the layer, which must be named if there are several."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size > limits.VECTOR_BYTES:
        raise InputError(f"{path}: beyond the limit of 4 GiB for vector labels; split it")
    try:
        layers = [name for name, geometry in pyogrio.list_layers(path) if geometry]
        if layer is None and len(layers) != 1:
            raise InputError(f"{path}: has the layers {listing(layers)}; pick one with `layer:`")
        if layer is not None and layer not in layers:
            raise InputError(f"{path}: {unknown('layer', layer, layers)}")
        return pyogrio.read_info(path, layer=layer or layers[0])
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path}: not a vector file that opens ({first_line(error)})") from None


def read_features(
    path: Path, info: dict[str, Any], field: str | None, bbox: tuple[float, ...] | None = None
) -> tuple[np.ndarray, list[str | None]]:
    """Return the geometries, None where missing or unreadable, and the field's values as text."""
    if field is not None and field not in info["fields"]:
        raise InputError(f"{path}: {unknown('field', field, info['fields'])}")
    try:
        with warnings.catch_warnings(action="ignore"):  # unclosed rings and such: mended below
            _, _, wkb, columns = pyogrio.raw.read(
                path, info["layer_name"], columns=[field] if field else [], bbox=bbox, force_2d=True
            )
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path}: truncated or damaged ({first_line(error)})") from None
    values = columns[0].tolist() if field else [None] * len(wkb)
    return shapely.from_wkb(wkb, on_invalid="fix"), [_as_text(value) for value in values]


def _as_text(value: object) -> str | None:
    if isinstance(value, float):
        return None if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return None if value is None else str(value).strip()


class VectorLabels:
    """Polygons as class indices. A pixel takes the last polygon that holds its centre."""

    is_clean = True

    def __init__(self, label: VectorLabel, table: ClassTable, grid: Grid) -> None:
        self._grid, self._notes = grid, []
        path, info = label.path, describe_layer(label.path, label.layer)
        crs = CRS.from_user_input(info["crs"]) if info["crs"] else None
        shapes, values = read_features(path, info, label.field, self._search_area(crs))
        usable = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        shapes[usable] = shapely.make_valid(
            self._reprojected(shapes[usable], crs, path), method="structure", keep_collapsed=False
        )
        usable &= shapely.area(shapes) > 0
        if not usable.all():
            self._notes.append(f"{path}: {(~usable).sum()} feature(s) without an area are skipped")
        usable &= shapely.intersects(shapes, shapely.box(*grid.bounds()))
        # A file without features says that there are no objects, as on many SpaceNet tiles.
        if not usable.any() and info["features"] != 0:
            place = f"in {grid.crs}" if grid.crs else "which has no CRS"
            raise InputError(
                f"{path}: no polygon (in {crs or 'no CRS'}) overlaps the image ({place}); "
                "check the file and its CRS"
            )
        self._shapes = shapes[usable]
        self._tree = shapely.STRtree(self._shapes)
        self._fill = IGNORE if label.background is None else _index(table, label.background, path)
        kept = [value for value, keep in zip(values, usable, strict=True) if keep]
        self._indices = _class_indices(label, table, kept, list(info["fields"]))

    def _search_area(self, crs: CRS | None) -> tuple[float, ...] | None:
        west, south, east, north = self._grid.bounds(crs)
        margin = 0.05 * max(east - west, north - south)
        area = (west - margin, south - margin, east + margin, north + margin)
        return area if np.isfinite(area).all() and west < east else None

    def _reprojected(self, shapes: np.ndarray, crs: CRS | None, path: Path) -> np.ndarray:
        target = self._grid.crs
        if not (crs and target and crs != target and len(shapes)):
            return shapes
        try:
            return shapely.transform(
                shapes, lambda xy: np.column_stack(warp.transform(crs, target, *xy.T))
            )
        except GDAL_ERRORS as error:
            raise InputError(f"{path}: its coordinates are not in {crs} ({error})") from None

    def read(self, box: Box) -> np.ndarray:
        transform = self._grid.transform_of(box)
        labels = np.full(box.shape, self._fill, np.uint8)
        near = np.sort(self._tree.query(shapely.box(*Grid(*box.shape, transform).bounds())))
        if near.size:
            pairs = [(self._shapes[i], self._indices[i]) for i in near]
            features.rasterize(pairs, out=labels, transform=transform)
        return labels

    def verdict(self) -> list[str]:
        return self._notes


def _index(table: ClassTable, name: str, path: Path) -> int:
    if name not in table.names:
        raise InputError(f"{path}: {unknown('class', name, table.names)}")
    return table.names.index(name)


def _class_indices(
    label: VectorLabel, table: ClassTable, values: list[str | None], fields: list[str]
) -> list[int]:
    if label.field is None:
        others = [name for name in table.names if name != label.background]
        if label.burn is None and len(others) != 1:
            raise InputError(
                f"{label.path}: say which class the polygons are, as `label: {{path: ..., field: "
                f"FIELD}}` (fields: {listing(fields)}) or `burn: CLASS`, with `background: CLASS`"
            )
        return [_index(table, label.burn or others[0], label.path)] * len(values)
    known: dict[str | None, int] = {str(key): index for key, index in spellings(table).items()}
    known |= {name: index for index, name in enumerate(table.names)}
    if strange := Counter(value for value in values if value not in known):
        entries = [
            f"{value or '(empty)'} ({count} features)" for value, count in strange.most_common()
        ]
        raise InputError(
            f"{label.path}: field '{label.field}' holds values that are neither the name nor the "
            f"value of a class: {listing(entries, 12)}. Add them to `classes`"
        )
    return [known[value] for value in values]
