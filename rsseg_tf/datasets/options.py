"""What a user states about images in a command's options, in place of a dataset file's keys."""

import math
from collections.abc import Sequence
from os import PathLike

from rsseg_tf.datasets.schema import as_bounds
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.scene import Area
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.vector.shapes.annotations import AREA_LAYER
from rsseg_tf.vector.shapes.layers import layer_names


def stated_bands(bands: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Return names that may be given as one text with commas."""
    if bands is None:
        return None
    names = tuple(name.strip() for name in (bands.split(",") if isinstance(bands, str) else bands))
    if not names or not all(names):
        raise InputError(
            f"--bands: expected a name for each band, as in red,green,blue; got {bands!r}"
        )
    return names


def stated_metres(option: str, metres: float | None) -> float | None:
    if metres is not None and not 0 < metres < math.inf:
        raise InputError(f"{option}: expected metres, more than 0; got {metres}")
    return metres


def stated_areas(area: StrPath | Sequence[float] | None) -> tuple[Area, ...]:
    """Return a file, or a box that may be given as one text with commas."""
    if area is None:
        return ()
    if isinstance(area, str | PathLike) and (str(area).count(",") != 3 or as_source(area).exists()):
        return (_area_in(as_source(area).absolute()),)
    edges = str(area).split(",") if isinstance(area, str | PathLike) else area
    try:
        return (Area(box=as_bounds(edges)),)
    except ValueError as error:
        raise InputError(f"--area: {error}") from None


def _area_in(path: InputPath) -> Area:
    """Return the one layer of a file, or the one among several that is named like an area."""
    if len(layers := layer_names(path)) < 2:
        return Area(path)
    named = [name for name in layers if AREA_LAYER.match(name)]
    if len(named) != 1:
        raise InputError(f"{path}: has the layers {listing(layers)}; call the area's layer `area`")
    return Area(path, named[0])
