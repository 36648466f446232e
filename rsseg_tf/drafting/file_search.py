"""Finding the images and the labels below a folder."""

import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from rsseg_tf.datasets.image_files import could_be_data, is_image
from rsseg_tf.datasets.patterns import is_system_file, natural_order
from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.files import FOLDER_RASTERS, open_raster, reading
from rsseg_tf.raster.reading.products import item_assets
from rsseg_tf.support.console import tracking
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.label_features import is_blank
from rsseg_tf.vector.shapes.layers import holds_shapes, layer_names
from rsseg_tf.vector.shapes.other_tools import other_tool, refuse_other_tools
from rsseg_tf.vector.shapes.sheets import TABLE_SUFFIXES
from rsseg_tf.vector.shapes.tables import has_coordinates
from rsseg_tf.vector.shapes.yolo import is_yolo


def _walk(root: InputPath) -> Iterator[InputPath]:
    """Yield the files below `root`; a folder that GDAL opens as a whole counts as one."""
    if not root.is_dir() or root.suffix.lower() in (*FOLDER_RASTERS, ".gdb"):
        yield root
        return
    entries: Iterable[InputPath] = root.iterdir()
    for entry in sorted(entries, key=lambda path: natural_order(path.name)):
        is_link = isinstance(entry, Path) and entry.is_symlink()
        if not is_system_file(entry) and not (is_link and entry.resolve() in entry.parents):
            yield from _walk(entry)


def find_files(root: InputPath, wanted: Callable[[InputPath], bool], kind: str) -> list[InputPath]:
    """Return `root` if it is a file, else the `wanted` files below it."""
    if not root.exists():
        raise InputError(f"{root}: no such file or folder")
    with tracking(f"finding {kind}s", list(_walk(root))) as paths:
        files = [path for path in paths if path == root or wanted(path)]
    if not files:
        if kind == "label":
            refuse_other_labels(root)
        raise InputError(f"{root}: holds no {kind} that GDAL opens")
    return files


def files_like(
    root: InputPath, models: Iterable[InputPath], stems: Container[str]
) -> list[InputPath]:
    """Return the files with the extension of a model that are blank, or have one of the `stems`."""
    suffixes = {path.suffix.lower() for path in models}
    alike = (path for path in _walk(root) if path.suffix.lower() in suffixes)
    return [
        p for p in alike if is_blank(p) or (p.stem in stems and p.suffix.lower() in TABLE_SUFFIXES)
    ]


def refuse_other_labels(root: InputPath) -> None:
    """Where no label is found, name the format of those that are there."""
    for path in _walk(root):
        refuse_other_tools(path)


def masks_beside(rasters: list[InputPath]) -> set[InputPath]:
    """Return those that have another's name with an ending, as x_m.png, and hold few values."""
    stems, endings = {(path.parent, path.stem) for path in rasters}, defaultdict(list)
    for path in rasters:
        match = re.fullmatch(r"(.+)[-_.]([^\W\d_]+)", path.stem)
        if match and (path.parent, match[1]) in stems:
            endings[match[2]].append(path)
    return {path for own in endings.values() if all(map(_is_flat, own[:5])) for path in own}


def _is_flat(path: InputPath) -> bool:
    with open_raster(path) as raster, reading(path):
        window = Box(0, 0, 512, 512).clipped(Grid.of(raster).box).window
        return raster.dtypes[0] == "uint8" and len(np.unique(raster.read(1, window=window))) <= 32


def is_label(path: InputPath) -> bool:
    if other_tool(path):  # such as Pascal VOC's boxes, beside its masks
        return False
    if path.suffix.lower() in (".xml", ".txt"):
        return not is_system_file(path) and read_annotation_file(path) is not None
    if path.suffix.lower() == ".json":  # it may as well be some tool's settings
        if read_annotation_file(path):
            return True
        return item_assets(path) is None and _opens(path)  # a STAC item is an image
    return is_image(path) or (could_be_data(path) and holds_shapes(path))


def is_label_or_table(path: InputPath) -> bool:
    if path.suffix.lower() == ".json" and is_blank(path):
        return False  # only the files around it say what it is
    return is_label(path) or (is_table(path) and not other_tool(path) and has_coordinates(path))


def is_table(path: InputPath) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES and not (path.suffix == ".txt" and is_yolo(path))


def _opens(path: InputPath) -> bool:
    with suppress(InputError):
        return bool(layer_names(path))
    return False
