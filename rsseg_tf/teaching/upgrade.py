"""Migrating the record of a taught run."""

import json
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.inference.vectorize import vectorize
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.maps.writer import stored_record
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.saved.files import MODEL_FILE, read_metadata
from rsseg_tf.saved.metadata import TAUGHT
from rsseg_tf.saved.runs import TAUGHT_SAMPLES
from rsseg_tf.support.checksums import content_hash
from rsseg_tf.support.config import check_format
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.teaching.provenance import model_digest
from rsseg_tf.teaching.result_files import MAP, NEXT, POLYGONS, RESULTS, fingerprint
from rsseg_tf.vector.shapes.coordinates import upright
from rsseg_tf.vector.shapes.layers import open_layer

FORMAT = 2  # adds the fingerprints of inputs and results, and holds what classes.json did
_FIELDS = {
    NEXT: ["rank", "doubt", "guess", "or_else"],
    TAUGHT_SAMPLES: ["sample", "class", "looks_like"],
}


def upgraded(taught: dict[str, Any], run: Path, base: InputPath | None) -> dict[str, Any]:
    """Return the `taught` entry of a run's record in today's format. `base` is today's --from."""
    check_format(taught, FORMAT, run / "run.json")
    if "format" in taught:
        return taught
    page, colours = taught.get("page") or {}, _page_colours(run)
    files = {name: [fingerprint(run / name)] for name in RESULTS if _is_unchanged(run / name)}
    own = taught | {"format": FORMAT, "files": files, "samples": page.get("samples"), "page": None}
    if base and taught.get("from") == content_hash(base):
        own["from"] = model_digest(base)
    if not (page or colours):
        return own
    ids = {name: uuid4().hex for name in [*colours, *taught.get("classes", ())]}
    mapped = {ids[name]: name for name in taught.get("classes", ())}
    check = {"file": page.get("check"), "points": page.get("points"), "names": mapped}
    own["class_ids"] = mapped
    own["page"] = {
        "id": uuid4().hex,
        "image": {key: taught.get(key) for key in ("image", "grid")},
        "classes": [{"id": ids[n], "name": n, "color": colour} for n, colour in colours.items()],
        "checks": [check] if check["file"] else [],
    }
    return own


def _page_colours(run: Path) -> dict[str, str]:
    """A classes.json of another kind is its user's."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((run / "classes.json").read_bytes())
        if set(stored) == {"format", "colors"}:
            return dict(stored["colors"])
    return {}


def _is_unchanged(path: Path) -> bool:
    """The first format has no fingerprints, so each file has to show that itself."""
    with suppress(InputError, OSError):
        if path.name == MAP:
            with open_raster(path) as raster:  # any edit ends its being cloud optimized
                layout = raster.tags(ns="IMAGE_STRUCTURE").get("LAYOUT")
                return layout == "COG" and "samples" in stored_record(raster)
        if path.name == MODEL_FILE:
            return read_metadata(path).model == TAUGHT
        if path.name == POLYGONS:
            return path.exists() and _has_the_map_s_polygons(path)
        return open_layer(path, path.stem).fields == _FIELDS[path.name]
    return False


def _has_the_map_s_polygons(path: Path) -> bool:
    with open_raster(map_file := path.with_name(MAP)) as raster, TemporaryDirectory() as folder:
        grid, again = Grid.of(raster), vectorize(map_file, Path(folder, path.name))
        stored, traced = (open_layer(file, path.stem) for file in (path, again))
        old, new = stored.read("class"), traced.read("class")
    if (stored.fields, old.values) != (traced.fields, new.values):
        return False
    return bool(np.all(shapely.equals(upright(old.shapes, grid), upright(new.shapes, grid))))
