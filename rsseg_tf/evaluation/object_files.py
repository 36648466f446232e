"""Reading the file of `--objects`, whichever program wrote it: what it holds for each scene."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.evaluation.reference import class_indices
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.classes import IGNORE, ClassTable
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.fields import CLASS_ID_FIELDS, CLASS_NAME_FIELDS, is_ours
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image, search_box, upright
from rsseg_tf.vector.shapes.layers import Layer, layer_names, open_layer
from rsseg_tf.vector.writing.geopackage import own_layer


class Predictions(NamedTuple):
    shapes: np.ndarray  # in the scene's columns and rows
    indices: np.ndarray  # of their classes
    is_own: np.ndarray  # false for those that were predicted on another scene


class _Rows(NamedTuple):
    shapes: np.ndarray
    indices: np.ndarray
    by_scene: dict[str, list[int]]  # the rows that name each scene


def _key(text: str | None) -> str:
    return folded(text or "").removeprefix("'")  # which keeps a name text in a spreadsheet


class PredictedObjects:
    """The points and polygons of a file. `known_scenes` are the ids of all a dataset's scenes."""

    def __init__(
        self,
        path: InputPath,
        table: ClassTable,
        scenes: Sequence[Scene],
        known_scenes: Collection[str],
        field: str | None = None,
        layer: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self.path, self._table, self._known_scenes = path, table, known_scenes
        self._has_one_image = len({scene.image for scene in scenes}) == 1
        self._index_of = {_key(text): index for text, index in class_indices(table).items()}
        self._layers = [own for own in self._choose_layers(layer, encoding) if not own.is_empty]
        self._fields = [self._class_field(own, field) for own in self._layers]
        self._unknown, self._without_outline, self._was_met = set[str](), set[int](), False

    def _choose_layers(self, name: str | None, encoding: str | None) -> list[Layer]:
        names = [name] if name else layer_names(self.path)
        layers = [open_layer(self.path, own, encoding) for own in names]
        if not layers:
            raise InputError(f"{self.path}: has no layer of points or polygons")
        if len(layers) > 1 and any(is_ours(own.fields) for own in layers):
            ours = {own_layer(self.path), own_layer(self.path, points=True)}
            return [own for own in layers if own.name in ours]
        are_classes = all(_key(own) in self._index_of for own in names)
        if not are_classes and len({"Point" in own.geometry for own in layers}) < len(layers):
            raise InputError(f"{self.path}: has the layers {listing(names)}; pick one with --layer")
        return layers

    def _class_field(self, layer: Layer, field: str | None) -> str | None:
        """With None, the class follows from the layer's name, or is the only one that can be."""
        if field is not None:
            if field not in layer.fields:
                raise InputError(f"{self.path}: {unknown('field', field, layer.fields)}")
            return field
        if is_ours(layer.fields):
            return "class"
        spelt, columns = {name.lower(): name for name in layer.fields}, layer.columns()
        usual = [spelt[own] for own in (*CLASS_NAME_FIELDS, *CLASS_ID_FIELDS) if own in spelt]
        for name in usual:
            values = set(map(_key, set(columns.get(name, ())))) & set(self._index_of)
            # A detector calls its first class 0, which here is the ground.
            if any(own != "0" or self._index_of[own] in self._counted for own in values):
                return name
        if _key(layer.name) not in self._index_of:
            several = [name for name in usual if len(set(columns.get(name, ()))) > 1]
            if "class" in map(str.lower, several):
                raise self._no_class(layer)
            remark = "no field names the dataset's classes, so all objects are taken for one class"
            note(Finding("class-field", f"{remark}; --field names a field", file=self.path))
        return None

    @property
    def _counted(self) -> list[int]:
        return self._table.object_indices + self._table.point_indices

    def _no_class(self, layer: Layer) -> InputError:
        return InputError(
            f"{self.path}: no field is known to hold the classes {listing(self._table.names)}; "
            f"name one with --field (fields: {listing(layer.fields, 12)})"
        )

    def _implied_class(self, layer: Layer, dimension: int) -> int:
        if (named := self._index_of.get(_key(layer.name))) is not None:
            return named
        outlined = self._table.object_indices if dimension else []
        if len(possible := outlined or self._table.point_indices) != 1:
            raise self._no_class(layer)
        return possible[0]

    @cached_property
    def outlined_classes(self) -> list[int]:
        """The classes with `objects`, or if there are none, those of area that the file holds."""
        if self._table.object_indices or len(self._table.area_indices) == 1:
            return self._table.object_indices
        held = {
            self._index_of.get(_key(value))
            for layer, field in zip(self._layers, self._fields, strict=True)
            for value in (set(layer.read(field).values) if field else [layer.name])
        }
        return [index for index in self._table.area_indices if index in held]

    def _rows(self, layer: Layer, field: str | None, box: tuple[float, ...] | None) -> _Rows:
        found = layer.read(field, box)
        if field:
            index_of = {own: self._index_of.get(_key(own), IGNORE) for own in set(found.values)}
            indices = np.array([index_of[own] for own in found.values], int)
            self._unknown |= {own or "" for own, index in index_of.items() if index == IGNORE}
        else:
            dimensions, indices = shapely.get_dimensions(found.shapes), np.zeros(len(found.values))
            for own in {0, 2} & set(dimensions.tolist()):
                indices[dimensions == own] = self._implied_class(layer, own)
        by_scene = defaultdict(list)
        for row, text in enumerate(
            layer.read("scene", box).values if "scene" in layer.fields else ()
        ):
            # An object across a border has "a + b".
            for name in {text, *text.removeprefix("'").split(" + ")} if text else ():
                by_scene[name].append(row)
        return _Rows(found.shapes, indices.astype(int), by_scene)

    @cached_property
    def _whole(self) -> list[_Rows]:
        return [self._rows(*own, None) for own in zip(self._layers, self._fields, strict=True)]

    def _parts(self, scene: Scene, grid: Grid, margin: float) -> Iterator[Predictions]:
        image = pure_path(scene.image[0]) if scene.image else None
        aliases = [scene.id, *([image.stem, image.name] if image else ())]
        for number, field in enumerate(self._fields):
            layer = self._layers[number].on(grid)
            box = search_box(grid, layer.crs, margin)
            shapes, indices, by_scene = (
                self._rows(layer, field, box) if box else self._whole[number]
            )
            is_own = np.zeros(len(shapes), bool)
            if name := next((own for own in aliases if own in by_scene), None):
                is_own[by_scene[name]] = True
            elif box or self._has_one_image:  # its place decides, unless it names another scene
                is_own[:] = True
                for other in by_scene.keys() & self._known_scenes:
                    is_own[by_scene[other]] = False
            elif "scene" not in layer.fields:
                raise InputError(
                    f"{self.path}: needs a field `scene` with each object's scene, as {scene.id} "
                    "has no georeferencing"
                )
            kept = np.flatnonzero(is_own | bool(box or self._has_one_image))
            placed = upright(onto_image(shapes[kept], layer.crs, grid, self.path), grid)
            yield Predictions(into_pixels(placed, grid), indices[kept], is_own[kept])

    def on(self, scene: Scene, grid: Grid, margin: float) -> Predictions:
        """Return the objects on a scene's image, and up to `margin` pixels beyond it."""
        nothing = Predictions(np.empty(0, object), np.empty(0, int), np.empty(0, bool))
        parts = zip(nothing, *self._parts(scene, grid, margin), strict=True)
        shapes, indices, is_own = map(np.concatenate, parts)
        on_image = shapely.intersects(shapes[is_own], shapely.box(0, 0, grid.width, grid.height))
        self._was_met |= bool(on_image.any())
        dimensions = shapely.get_dimensions(shapes)
        self._without_outline.update(np.unique(indices[np.isin(dimensions, (0, 1))]).tolist())
        kept = (indices != IGNORE) & np.isin(dimensions, (0, 2))
        return Predictions(shapes[kept], indices[kept], is_own[kept])

    def verdict(self) -> Iterator[Finding]:
        """Say what was amiss, once all scenes have been read."""
        if self._layers and not self._was_met:
            remark = (
                f"none of its {sum(own.count for own in self._layers):,} object(s) (in "
                f"{self._layers[0].crs or 'no CRS'}) belongs to a scored scene; predict the same "
                "split, or check its CRS and its field `scene`"
            )
            yield Finding("objects-elsewhere", remark, file=self.path)
        if indices := sorted(self._without_outline.intersection(self.outlined_classes)):
            bare = (self._table.names[index] for index in indices)
            remark = (
                f"has points or lines of {listing(bare)}, whose objects are matched by their "
                "outlines and would be missed; give a file with polygons, such as a GeoPackage"
            )
            yield Finding("ignored-input", remark, file=self.path)
        if self._unknown:
            remark = (
                f"objects of the class {listing(map(repr, sorted(self._unknown)))} are not scored, "
                f"as the classes are {listing(self._table.names)}"
            )
            yield Finding("unused-input", remark, file=self.path)
