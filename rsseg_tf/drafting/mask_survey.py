"""Label rasters that hold one class each: a mask for each class, or a number for each object."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from rsseg_tf.drafting.name_pairs import mask_class
from rsseg_tf.drafting.raster_survey import LabelSurvey
from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.reader import LabelKeys
from rsseg_tf.raster.maps.writer import stored_table
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.scene import Scene, label_files
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

SAMPLED, SIDE = 12, 2048
MANY = 6  # objects in some file; fewer values are as likely to be classes


def _keys(path: InputPath) -> np.ndarray | None:
    """Return a part of a raster, unless it is one of our own maps."""
    with ExitStack() as stack:
        raster = stack.enter_context(open_raster(path))
        if stored_table(raster):
            return None
        source = LabelKeys(stack, path, grid := Grid.of(raster))
        keys, valid = source.read(Box(0, 0, SIDE, SIDE).clipped(grid.box))
    return np.where(valid, (keys & 255) > 127 if source.lossy else keys, 0)


def _numbers_objects(samples: Sequence[np.ndarray]) -> bool:
    """Whether nearly every value is one small patch, as no class would be."""
    from skimage.measure import label

    values = patches = most = 0
    for keys in samples:
        found, sizes = np.unique(keys, return_counts=True)
        if found[0] != 0 or sizes[1:].max(initial=0) > keys.size / 4:
            return False
        values, most = values + len(found) - 1, max(most, len(found) - 1)
        patches += int(label(keys, connectivity=2).max())
    return most >= MANY and patches <= 1.1 * values


def survey_masks(scenes: Sequence[Scene], instances: bool | None) -> LabelSurvey | None:
    """Return None if the rasters hold classes. `instances` is what the user says of that."""
    files = {path: scene for scene in scenes for path in label_files(scene.label)}
    kinds = {path: mask_class(path, scene) for path, scene in files.items()}
    is_by_class = any(len({kinds[p] for p in label_files(s.label)}) > 1 for s in scenes)
    is_by_class &= all(any(map(str.isalpha, kind)) for kind in kinds.values())
    if instances is False and not is_by_class:
        return None
    found = [_keys(path) for path in list(files)[:: len(files) // SAMPLED + 1]]
    if len(samples := [keys for keys in found if keys is not None]) < len(found):
        return None
    if instances is None and (instances := _numbers_objects(samples)):
        remark = (
            "each value is one patch, so it is read as an object; if it is a class, pass "
            "--no-instances"
        )
        note(Finding("label-reading", remark, file=next(iter(files))))
    if not instances and not (is_by_class and all(len(np.unique(own)) <= 2 for own in samples)):
        return None
    kinds = kinds if is_by_class else dict.fromkeys(files, "object")
    if is_by_class:
        note(
            Finding(
                "label-reading",
                "each mask holds the class that it is named after; where masks overlap, the "
                "smaller one wins",
            )
        )
    counts = Counter(kinds.values())
    classes = [
        ({"name": name}, f"{counts[name]} mask(s)")
        for name in sorted(counts)
        if name != "background"
    ]
    mask = "instances" if instances else "binary"
    return LabelSurvey(
        [({"name": "background"}, "what no mask covers"), *classes],
        {p: [{"burn": k, "mask": mask}] for p, k in kinds.items()},
    )


def without_background(masks: LabelSurvey) -> LabelSurvey:
    """Take the masks for samples, which say nothing of the ground between them."""
    if len(masks.classes) < 3:
        raise InputError(f"{next(iter(masks.options))}: --samples needs masks of several classes")
    return replace(masks, classes=masks.classes[1:], background=None)
