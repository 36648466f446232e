"""Whether the labels of a class of objects show where its objects end.

A network learns that from the pixels on both sides of an outline. Scattered samples border on
unknown ground, and so a network that was trained on them breaks each object into many.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rsseg_tf.audit.label_checks.spots import spotted_classes
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader, dataset_view, open_scene
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, NUMBER, ClassTable
from rsseg_tf.raster.scene import label_files
from rsseg_tf.support.console import tracking
from rsseg_tf.support.findings.finding import Finding

KNOWN = 0.25  # of a class's outlines, with less of which beside other labels it is scattered
ENOUGH, AROUND = 20, 0.75  # objects with this share of known outline, that are enough to learn from
# The widest ignored strip that is the work of erosion, where most and where little is ignored.
STRIPS = (12, 32)
SIDE, BLOCKS, SCENES = 768, 48, 200  # how much is looked at, at the most
WAY_OUT = (
    "Outline every object in some area: `rsseg-tf label` and `teach --objects` propose them from "
    "a few, and leave a dataset.yaml once you mark the area as finished. Or give your own polygons "
    "to `init --area AREA --objects`. To map only classes from samples, use `init --samples` and "
    "train without `objects`"
)


@dataclass
class _Outlines:
    """What has been seen of one class. Lengths are in pixels."""

    known: int = 0
    unknown: int = 0
    whole: int = 0  # objects that lie among other labels
    blocks: int = 0

    @property
    def is_settled(self) -> bool:
        return self.whole >= ENOUGH or self.blocks >= BLOCKS

    @property
    def is_scattered(self) -> bool:
        is_open = self.known <= KNOWN * (self.known + self.unknown)
        return is_open and self.blocks > 0 and self.whole < ENOUGH


def scattered_objects(dataset: Dataset, every_class: bool = False) -> Iterator[Finding]:
    """Check the training labels. `every_class` asks for objects though no class is marked."""
    table, ids = dataset.table, dataset.splits.get("train", ())
    is_unmarked = every_class and not table.point_indices
    indices = table.object_indices or (table.area_indices if is_unmarked else [])
    scenes = [scene for own in ids if (scene := dataset.scenes[own]).label is not None]
    if not (indices and scenes):
        return
    lots, view = np.random.default_rng(0).permutation(len(scenes)), dataset_view(dataset)
    seen, spotted = {index: _Outlines() for index in indices}, list[set[str]]()
    with tracking("checking objects", [scenes[at] for at in lots[:SCENES]]) as each:
        for scene in each:
            # One that cannot be read is left to whatever reads it in earnest.
            with suppress(InputError), open_scene(scene, view) as reader:
                if (found := spotted_classes(reader, table)) is not None:
                    spotted.append(found)
                _measure(reader, table, seen)
            if all(own.is_settled for own in seen.values()):
                break
    file = label_files(scenes[0].label)[0]
    names = [table.names[index] for index, own in seen.items() if own.is_scattered]
    if names and (table.object_indices or len(names) == sum(o.blocks > 0 for o in seen.values())):
        cause = f"the labels of {listing(names)} are scattered samples, with unknown ground around"
    elif 2 * sum(map(bool, spotted)) > len(spotted):
        names = sorted(set[str]().union(*spotted))
        cause = f"the labels of {listing(names)} are mere spots, so all the shapes are only samples"
    else:
        return
    remark = f"{cause}. They do not show a network where objects are and where they end. {WAY_OUT}"
    yield Finding("scattered-objects", remark, file=file)


def _measure(reader: SceneReader, table: ClassTable, seen: dict[int, _Outlines]) -> None:
    from skimage.measure import label as connected

    labels = reader.labels(table, numbered=True)
    for box in (box for part in reader.require_region() for box in part.blocks(SIDE)):
        if not (wanted := [index for index, own in seen.items() if not own.is_settled]):
            return
        numbered = labels.read(box).astype(np.int64)
        if not np.isin(numbered % NUMBER, wanted).any():
            continue
        has_data = reader.has_data(box)
        parts, count = connected(np.where(has_data, numbered, IGNORE), IGNORE, return_num=True)
        classes = np.full(count + 1, IGNORE)
        classes[parts[has_data]] = numbered[has_data] % NUMBER
        known, unknown = _outline_lengths(parts, has_data)
        for index in (index for index in wanted if (classes == index).any()):
            own, is_own = seen[index], classes == index
            own.known += int(known[is_own].sum())
            own.unknown += int(unknown[is_own].sum())
            own.whole += int((known > AROUND * (known + unknown))[is_own].sum())
            own.blocks += 1


def _outline_lengths(parts: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """Return how much of each part's outline is beside other parts, and beside unknown ground.

    0 is no part. Where the image or the scene's region ends, an outline is neither.
    """
    from scipy.ndimage import grey_opening, maximum_filter, minimum_filter

    blank, count = parts == 0, parts.max() + 1
    is_open = np.zeros(parts.shape, bool)
    if (ignored := blank & has_data).any():
        width = STRIPS[int(2 * ignored.sum() < has_data.sum())] + 1
        lowest = minimum_filter(np.where(blank, count, parts), 2 * width + 1)
        parts_meet = lowest < maximum_filter(parts, 2 * width + 1)
        is_open = ignored & (grey_opening(blank, width) | ~parts_meet)
    lengths = np.zeros((2, count), int)
    for near, far in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
        for own, data, opened in ((parts, has_data, is_open), (parts.T, has_data.T, is_open.T)):
            edge = (own[near] != own[far]) & data[far]
            np.add.at(lengths, (opened[far][edge].astype(int), own[near][edge]), 1)
    return lengths
