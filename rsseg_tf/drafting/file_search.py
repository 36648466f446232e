"""Finding the images and the labels below a folder."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from rsseg_tf.datasets.image_files import could_be_data, is_image
from rsseg_tf.datasets.patterns import is_system_file, natural_order
from rsseg_tf.errors import InputError
from rsseg_tf.raster.reading.files import FOLDER_RASTERS
from rsseg_tf.support.console import tracking
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.layers import holds_shapes, layer_names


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
        raise InputError(f"{root}: holds no {kind} that GDAL opens")
    return files


def is_label(path: InputPath) -> bool:
    if path.suffix.lower() in (".xml", ".txt"):
        return not is_system_file(path) and read_annotation_file(path) is not None
    if path.suffix.lower() == ".json":  # it may as well be some tool's settings
        return read_annotation_file(path) is not None or _opens(path)
    return is_image(path) or (could_be_data(path) and holds_shapes(path))


def _opens(path: InputPath) -> bool:
    with suppress(InputError):
        return bool(layer_names(path))
    return False
