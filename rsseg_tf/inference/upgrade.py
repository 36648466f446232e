"""Migrating the signature of a map, by which a batch knows that it is made already."""

import hashlib
from pathlib import Path

from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import Scene


def upgraded_signature(stored: str | None, predictor: Predictor, scene: Scene) -> str | None:
    """Return today's signature in place of the one that 0.1.0 gave the same map."""
    if stored is None or len(stored) != 32 or predictor.engine.needs_calibration:
        return stored
    grid, view, metadata = predictor.grid, predictor.view, predictor.metadata
    files = [(Path(name).name, *stamp) for name, *stamp in file_stamps(scene.inputs)]
    parts = [predictor.engine.digest, grid.window, grid.overlap, predictor.tta]
    parts += [predictor.method, predictor.crf, predictor.bands, files]
    as_stored = (view.pixel_size, view.shrink) != (metadata.pixel_size, metadata.shrink)
    boxes = [area.box or area.layer for area in scene.areas]
    stated = [boxes, scene.blocks, scene.bands, scene.pixel_size, as_stored]
    parts += [stated] if any(stated) else []
    parts += ["keep_border"] if scene.keep_border else []
    parts += [] if grid.margin is None else [("margin", grid.margin)]
    parts += {predictor.engine.precision} & {"int8", "bfloat16"}
    is_same = stored == hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
    return predictor.signature(scene) if is_same else stored
