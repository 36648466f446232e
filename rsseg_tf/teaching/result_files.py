"""The result files of a taught run: whether one is still as we wrote it, and replacing them."""

import hashlib
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from rsseg_tf.errors import InputError, RunError
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.saved.runs import TAUGHT_SAMPLES
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.console import progress
from rsseg_tf.support.outputs import STALE_SIDECARS, publish, remove
from rsseg_tf.vector.shapes.database import FileBusy, is_database
from rsseg_tf.vector.writing.geopackage import layer_digest, layer_name, replacing_layer

MAP, POLYGONS, NEXT = "map.tif", "map.gpkg", "next.gpkg"
OBJECTS, QUESTIONS = "objects.gpkg", "proposals.gpkg"
OPTIONAL = (POLYGONS, OBJECTS, QUESTIONS)  # which not every round writes
RESULTS = (MAP, MODEL_FILE, NEXT, TAUGHT_SAMPLES, *OPTIONAL)
_MAPS: dict[tuple[int, ...], str] = {}  # digests by what renaming a file keeps of it


def fingerprint(path: Path) -> str:
    """Return a hash of what replacing a result would lose. A style or overviews are no part."""
    try:
        if is_database(path):
            return layer_digest(path, layer_name(path))
        if path.name == MAP:
            key = ((own := path.stat()).st_dev, own.st_ino, own.st_size, own.st_mtime_ns)
            return _MAPS.get(key) or _MAPS.setdefault(key, _map_digest(path))
    except FileBusy:
        raise
    except InputError:
        pass  # it is damaged, or of another kind
    return content_hash(path)[:32]


def _map_digest(path: Path) -> str:
    with open_raster(path) as raster, reading(path):
        whole, checksum = Grid.of(raster).box, 0
        with progress("reading the map", whole.area) as advance:
            for box in whole.blocks(512, 8192):
                checksum = zlib.crc32(raster.read(window=box.window).data, checksum)
                advance(box.area)
        about = (checksum, raster.shape, raster.transform[:6])
    return hashlib.sha256(ascii(about).encode()).hexdigest()[:32]


def replace_together(drafts: Path, run: Path, results: Sequence[str] = RESULTS) -> None:
    """Move the results in `drafts` into `run`. If a GeoPackage is in use, none is moved."""
    names = [name for name in results if (drafts / name).exists()]
    try:
        with ExitStack() as stack:
            for target in (run / name for name in names if name.endswith(".gpkg")):
                draft = drafts / target.relative_to(run)
                stack.enter_context(replacing_layer(draft, target, layer_name(target)))
            for name in (name for name in names if not name.endswith(".gpkg")):
                publish(drafts / name, run / name)
            for name in (MAP + suffix for suffix in STALE_SIDECARS if MAP in names):
                remove(run / name)
                if (drafts / name).exists():
                    publish(drafts / name, run / name)
    except OSError as error:
        raise RunError(
            f"{run}: its results cannot be replaced ({error.strerror}); close the program that "
            "has them open"
        ) from error
