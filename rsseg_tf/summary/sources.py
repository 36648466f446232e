"""Finding the maps and the layers of objects among files and folders."""

import glob
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from rsseg_tf.datasets.image_files import could_be_data
from rsseg_tf.datasets.patterns import SIDECARS, is_system_file, natural_order
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.maps.writer import TAG
from rsseg_tf.raster.reading.files import FOLDER_RASTERS, is_raster, open_raster
from rsseg_tf.summary.zones import is_summary
from rsseg_tf.support import limits
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import DRAWN_FROM
from rsseg_tf.vector.shapes.layers import Layer, holds_shapes, layer_names, open_layer
from rsseg_tf.vector.shapes.roles import role_of

_SIDECARS = (*SIDECARS, ".dbf", ".shx", ".cpg", ".qix", ".qml")


def _is_folder(path: InputPath) -> bool:
    return path.is_dir() and path.suffix.lower() not in (".gdb", *FOLDER_RASTERS)


def _is_other_json(path: InputPath) -> bool:
    """Whether a file is JSON without features, as a run has several."""
    if path.suffix.lower() != ".json":
        return False
    with path.open("rb") as file:
        return b'"features"' not in file.read(1 << 16)


def _files_in(folder: InputPath) -> Iterator[InputPath]:
    entries: list[InputPath] = list(folder.iterdir())
    for path in sorted(entries, key=lambda own: natural_order(own.name)):
        if _is_folder(path):
            yield from () if is_system_file(path) else _files_in(path)
        elif could_be_data(path) and not _is_other_json(path):
            yield path


def _is_map(path: InputPath, with_colours: bool) -> bool:
    """Whether a raster in a folder could be a map, unlike an image or probabilities."""
    with open_raster(path, limits.CLASSES) as raster:
        if TAG in raster.tags():
            return bool(raster.dtypes[0] == "uint8")
        return raster.count == 1 or with_colours


def _is_predicted(layer: Layer) -> bool:
    return "class" in layer.fields and any(own.startswith("class_inde") for own in layer.fields)


def _without(left: Collection[object], what: str) -> None:
    if left:
        note(Finding("unused-input", f"left out, as {what}: {listing(left, 3)}"))


def _object_layers(path: InputPath, zones: Layer | None, encoding: str | None) -> list[Layer]:
    """A GeoPackage may also hold the zones, a summary, check points or rejected proposals."""
    every = [open_layer(path, name, encoding) for name in layer_names(path)]
    is_of_zones = zones is not None and zones.path.resolve() == path.resolve()
    layers = [
        own
        for own in every
        if not (is_of_zones and zones and own.name == zones.name)
        and not (is_summary(own) or DRAWN_FROM in own.fields)
        and role_of(own.name).is_sample
    ]
    predicted = list(filter(_is_predicted, layers))
    others = [f"{own.name} in {path}" for own in layers if predicted and own not in predicted]
    _without(others, "the file has layers of predictions")
    return predicted or layers


def _in_folder(
    folder: InputPath, zones: Layer | None, encoding: str | None, with_colours: bool
) -> tuple[list[InputPath], list[Layer]]:
    files = list(_files_in(folder))
    vectors = dict.fromkeys(filter(holds_shapes, files))
    rasters = [path for path in files if path not in vectors and is_raster(path)]
    maps = dict.fromkeys(path for path in rasters if _is_map(path, with_colours))
    _without([path for path in rasters if path not in maps], "they are no maps of classes")
    every = [own for path in vectors for own in _object_layers(path, zones, encoding)]
    # Beside results, other shapes are more likely labels or zones.
    layers = list(filter(_is_predicted, every))
    layers = layers or [own for own in every if not maps or "class" in own.fields]
    others = dict.fromkeys(own.path for own in every if own not in layers)
    _without(others, "they do not look like objects; name a file to count it")
    return list(maps), layers


def _matches(path: InputPath) -> list[InputPath]:
    """Expand a pattern, as not every shell does."""
    if not isinstance(path, Path) or path.exists():
        return [path]
    found = sorted(glob.glob(str(path), recursive=True), key=natural_order)  # noqa: PTH207
    return list(map(Path, found)) or [path]


def _without_sidecars(paths: list[InputPath]) -> list[InputPath]:
    """A pattern such as maps/* also gives the files that belong to others."""
    return [own for own in paths if not own.name.lower().endswith(_SIDECARS)] or paths


def find_sources(
    paths: Sequence[InputPath], zones: Layer | None, encoding: str | None, with_colours: bool
) -> tuple[list[InputPath], list[Layer]]:
    """Return the maps and the layers of objects, each once, in the order given.

    `with_colours` says whether a picture in a folder may be a map.
    """
    maps, layers = dict[InputPath, InputPath](), dict[tuple[InputPath, str], Layer]()
    for path in _without_sidecars([own for given in paths for own in _matches(given)]):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if _is_folder(path):
            found = _in_folder(path, zones, encoding, with_colours)
        elif holds_shapes(path):
            found = [], _object_layers(path, zones, encoding)
        else:
            found = [path], []
        if not any(found):
            raise InputError(f"{path}: holds no map and no layer of objects")
        for own in found[0]:
            maps.setdefault(own.resolve(), own)
        for layer in found[1]:
            layers.setdefault((layer.path.resolve(), layer.name), layer)
    return list(maps.values()), list(layers.values())
