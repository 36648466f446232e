"""Shapes that each name the class of their own ground, and say nothing of any other."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.fields import DRAWN_FROM, is_ours
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.class_field import class_field
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image, placed, search_box, upright
from rsseg_tf.vector.shapes.database import FileBusy, recover_if_interrupted
from rsseg_tf.vector.shapes.layers import Features, Layer, layer_names, open_layer, plain_text
from rsseg_tf.vector.shapes.overlaps import hidden_shapes
from rsseg_tf.vector.shapes.roles import CLASS_FIELD, Role, object_classes, role_of

POLL_SECONDS = 0.25  # between two looks at whether another program has saved a file
THIN_WIDTH = 5  # the pixels across what a point or a line stands for
AREA_LAYER = re.compile(r"(?i)(aoi|area|labell?ed|boundary)(\b|_)")
Key = tuple[str, int]  # a feature's layer and id


class OffImage(InputError):
    """A file opens, but none of its shapes lies on the image."""


class AnnotationLayer(NamedTuple):
    """A layer of annotations, whose class is in `field` or else is `name`."""

    layer: Layer
    field: str | None
    name: str | None = None


@dataclass(frozen=True)
class Annotations:
    """The annotations of a file that lie on an image, in its columns and rows."""

    path: InputPath
    shapes: np.ndarray
    names: list[str | None]  # None where the class is not filled in
    keys: list[Key]
    elsewhere: int  # how many others the file has
    is_turned: bool  # whether they were drawn below the x axis, as QGIS shows a plain picture
    notes: list[Finding]
    objects: tuple[str, ...] = ()  # the classes that the file marks as single objects

    @cached_property
    def roles(self) -> list[Role]:
        roles = (role_of(layer) for layer, _ in self.keys)
        are_thin = shapely.get_dimensions(self.shapes) < 2
        return [
            Role.SPOT if is_thin and role.is_sample else role
            for role, is_thin in zip(roles, are_thin, strict=True)
        ]

    @cached_property
    def ids(self) -> list[str]:
        """What to call each annotation in a message."""
        several = len({layer for layer, _ in self.keys}) > 1
        return [f"{layer} {number}" if several else str(number) for layer, number in self.keys]

    @cached_property
    def digest(self) -> str:
        """A hash of the shapes and their classes, in their order, and of what is said of them."""
        digest = hashlib.sha256(ascii(self.names).encode())
        if self.objects or set(self.roles) - {Role.SPOT, Role.OUTLINE}:
            digest.update(" ".join([*map(ascii, self.objects), *self.roles]).encode())
        digest.update(shapely.get_num_coordinates(self.shapes).tobytes())
        digest.update((shapely.get_coordinates(self.shapes).round(3) + 0.0).tobytes())
        return digest.hexdigest()[:32]


def _is_drawn(layer: Layer) -> bool:
    """A project's file may also hold the area to map, and polygons or check points that we made."""
    is_result = is_ours(layer.fields) or DRAWN_FROM in layer.fields
    return _has_own_class(layer) or not (is_result or AREA_LAYER.match(layer.name))


def _has_own_class(layer: Layer) -> bool:
    """Proposals are copied with the fields that we gave them, whatever the other layers have."""
    return role_of(layer.name) not in (Role.SPOT, Role.OUTLINE)


def drawn_layers(
    path: InputPath,
    layer: str | None = None,
    encoding: str | None = None,
    grid: Grid | None = None,
    with_review: bool = False,
) -> tuple[list[Layer], list[Layer]]:
    """Return the layers that may hold annotations, and all layers."""
    every = [open_layer(path, name, encoding) for name in ([layer] if layer else layer_names(path))]
    # GPX has each kind of layer, whatever was recorded.
    every = [own.on(grid) if grid else own for own in every if own.driver != "GPX" or own.count]
    filled = [own for own in list(filter(_is_drawn, every)) or every if not own.is_empty]
    layers = [own for own in filled if with_review or role_of(own.name).is_sample]
    if filled and not layers:
        names = listing(own.name for own in filled)
        raise InputError(f"{path}: the shapes in {names} are no samples of a class; draw some")
    if not layers:
        raise InputError(f"{path}: has no point, line or polygon; draw some, and save the layer")
    # A receiver also records the way between its waypoints.
    waypoints = [own for own in layers if own.driver == "GPX" and own.name == "waypoints"]
    return waypoints or layers, every


def annotation_layers(
    path: InputPath,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    grid: Grid | None = None,
    with_review: bool = False,
) -> tuple[list[AnnotationLayer], list[Finding]]:
    """Return the layers of annotations with what names their class, and findings on that."""
    layers, every = drawn_layers(path, layer, encoding, grid, with_review)
    plain = [own for own in layers if not _has_own_class(own)]
    sources, notes = _with_classes(plain, field, path) if plain else ([], [])
    chosen = next((source.field for source in sources), field)
    sources += [_with_own_class(own, chosen) for own in layers if _has_own_class(own)]
    sources.sort(key=lambda source: layers.index(source.layer))
    used = [source.layer for source in sources]
    left = (own for own in every if own not in used and role_of(own.name).is_sample)
    if unused := [own.name for own in left if not own.is_empty]:
        remark = f"these layers are not used: {listing(unused)}; --layer picks one"
        notes.append(Finding("unused-input", remark, file=path))
    return sources, notes


def _with_own_class(layer: Layer, usual: str | None) -> AnnotationLayer:
    """`usual` is the field that has the class in the other layers."""
    fields = [own for own in layer.fields if own.lower() == CLASS_FIELD]
    field = next(iter(fields), usual if usual in layer.fields else None)
    if field is None and role_of(layer.name).is_sample:
        raise InputError(f"{layer.path}: its layer '{layer.name}' needs a field called `class`")
    return AnnotationLayer(layer, field)


def _with_classes(
    layers: list[Layer], field: str | None, path: InputPath
) -> tuple[list[AnnotationLayer], list[Finding]]:
    fields = list(dict.fromkeys(name for own in layers for name in own.fields))
    if field is not None and field not in fields:
        raise InputError(f"{path}: {unknown('field', field, fields)}")
    chosen, notes = (field, []) if field else class_field(layers)
    if chosen:
        sources = [AnnotationLayer(own, chosen) for own in layers if chosen in own.fields]
        if field is None and chosen.lower() != "class" and not notes:
            remark = f"the class is read from '{chosen}'; --field names another field"
            notes.append(Finding("class-field", remark, file=path))
    elif len(layers) > 1:
        sources = [AnnotationLayer(own, None, plain_text(own.name)) for own in layers]
        remark = "each layer is taken for a class, as no field names one"
        notes.append(Finding("class-field", remark, file=path))
    else:
        raise InputError(
            f"{path}: no field is known to hold the class; add one called `class`, or name one "
            f"with --field (fields: {listing(fields, 12)})"
        )
    return sources, notes


def _on_grid(source: AnnotationLayer, grid: Grid) -> tuple[Features, list[Key]]:
    layer, crs = source.layer, source.layer.crs
    found = layer.read(source.field, search_box(grid, crs))
    shapes = onto_image(found.shapes, crs, grid, layer.path)
    names = [value or source.name for value in found.values]
    assert found.ids is not None
    return Features(shapes, names, found.notes), [(layer.name, int(own)) for own in found.ids]


def saved_state(path: InputPath) -> list[tuple[str, int, int]]:
    """Return what changes when a file is saved. Reading a GeoPackage may leave an empty log."""
    with suppress(OSError):  # it is being replaced
        return [stamp for stamp in file_stamps([path]) if stamp[1]]
    return []


def read_annotations(
    path: InputPath,
    grid: Grid,
    image: InputPath,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    with_review: bool = False,
) -> Annotations:
    """Read the annotations on `image`, which has the grid `grid`. There must be at least one.

    They are all samples, unless `with_review` adds the rejected proposals and the finished areas.
    """
    recover_if_interrupted(path)  # which changes the file
    before, is_turned = saved_state(path), False
    if path.exists() and (exported := read_annotation_file(path)):
        found = exported.features(
            exported.drawing_of(pure_path(image).as_posix()), grid.box.shape, field
        )
        shapes, names, notes, total = found.shapes, found.values, found.notes, len(found.shapes)
        keys, place = [("", number + 1) for number in range(total)], "in pixels"
    else:
        sources, notes = annotation_layers(path, field, layer, encoding, grid, with_review)
        parts = [_on_grid(source, grid) for source in sources]
        drawn = np.concatenate([found.shapes for found, _ in parts])
        shapes = upright(drawn, grid)
        is_turned, shapes = shapes is not drawn, into_pixels(shapes, grid)
        names = [name for found, _ in parts for name in found.values]
        notes += [line for found, _ in parts for line in found.notes]
        keys, total = [i for _, own in parts for i in own], sum(s.layer.count for s in sources)
        place = f"in {sources[0].layer.crs or 'no CRS'}"
    objects = object_classes(path)
    if saved_state(path) != before:
        raise FileBusy(path)
    kept = np.flatnonzero(shapely.intersects(shapes, shapely.box(0, 0, grid.width, grid.height)))
    spread = np.ptp(shapely.get_coordinates(shapes[kept]), axis=0).max() if len(kept) else 0
    # Degrees fall on a picture without coordinates too, but all inside one of its pixels.
    if len(kept) == 0 or (len(kept) > 1 and spread < 1 and not grid.is_georeferenced):
        own = f"in {grid.ground_crs}" if grid.ground_crs else "which has no CRS"
        raise OffImage(
            f"{path}: none of its {total} shape(s) ({place}) lies on {image} ({own}); check the "
            "file and its CRS"
        )
    shapes, names, keys = shapes[kept], [names[i] or None for i in kept], [keys[i] for i in kept]
    layers = [own for own, _ in keys]
    classes = [n if role_of(own).is_sample else None for n, own in zip(names, layers, strict=True)]
    notes = notes + hidden_shapes(shapes, classes, layers, path)
    return Annotations(path, shapes, names, keys, total - len(kept), is_turned, notes, objects)


def as_drawn(shapes: np.ndarray, grid: Grid, others: Annotations | None) -> np.ndarray:
    """Return shapes in columns and rows in the coordinates of a file that holds `others`.

    On an image without coordinates, that is on their side of the x axis.
    """
    if others is None or grid.is_georeferenced:
        return placed(shapes, grid)
    return shapely.transform(shapes, lambda xy: xy * (1, -1 if others.is_turned else 1))
