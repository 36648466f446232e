"""Checks across the scenes of a dataset: its splits, its classes and its pixel sizes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import shapely

from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.datasets.places import Place, footprint, median_pixel_size, overlapping_pairs
from rsseg_tf.datasets.view import ALIKE
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import metres_text
from rsseg_tf.support.console import tracking
from rsseg_tf.support.findings.finding import Finding


def split_of_scenes(splits: Mapping[str, Sequence[str]]) -> dict[str, str]:
    return {scene_id: name for name, ids in splits.items() for scene_id in ids}


def shared_ground(dataset: Dataset) -> Iterator[Finding]:
    split_of, places = split_of_scenes(dataset.splits), []
    with tracking("locating scenes", split_of if len(dataset.splits) > 1 else ()) as ids:
        for scene_id in ids:
            with suppress(InputError):  # which whatever reads that scene reports
                places.append(Place.of(dataset.scenes[scene_id]))
    return overlapping_splits(places, split_of)


def overlapping_splits(places: Sequence[Place], split_of: Mapping[str, str]) -> Iterator[Finding]:
    by_id = {place.scene.id: place for place in places}
    places = [by_id[scene_id] for scene_id in split_of if scene_id in by_id]
    pairs = [(places[i].scene, places[j].scene) for i, j in overlapping_pairs(places)]
    pairs = [(a, b) for a, b in pairs if split_of[a.id] != split_of[b.id]]

    def named(ids: list[str]) -> str:
        each = [f"{i} ({split_of[i]})" for i in ids]
        return listing(map(" and ".join, zip(each[::2], each[1::2], strict=True)), 3)

    if ids := [own.id for a, b in pairs if a.image == b.image for own in (a, b)]:
        message = f"parts of one image overlap: {named(ids)}; no ground may be in two splits"
        yield Finding("shared-ground", message, ids)
    if ids := [own.id for a, b in pairs if a.image != b.image for own in (a, b)]:
        message = "scenes of different splits overlap on the ground, so held-out scores will be"
        yield Finding("split-overlap", f"{message} too high: {named(ids)}", ids)


def incomplete(dataset: Dataset) -> Iterator[Finding]:
    def lack(scene_id: str, what: str) -> Finding:
        return Finding("incomplete-dataset", f"{scene_id}: has no {what}", [scene_id])

    if not dataset.splits.get("train"):
        yield Finding("incomplete-dataset", "there is no `train` split")
    learnt = [dataset.scenes[i] for name in ("train", "val") for i in dataset.splits.get(name, ())]
    used = [dataset.scenes[scene_id] for scene_id in split_of_scenes(dataset.splits)]
    yield from (lack(scene.id, "label") for scene in learnt if scene.label is None)
    for kind in heights_of(learnt):
        yield from (
            lack(s.id, f"{kind}, unlike other scenes") for s in used if not getattr(s, kind)
        )
    yield from unused_scenes(dataset.scenes, {scene.id for scene in used})


def unused_scenes(ids: Iterable[str], used: Iterable[str]) -> Iterator[Finding]:
    if unused := sorted(set(ids) - set(used)):
        yield Finding("unused-scene", f"in no split: {listing(unused)}", unused)


def absent_classes(names: Sequence[str], counts: Sequence[np.ndarray]) -> Iterator[Finding]:
    """`counts` has the pixels of each class, for each scene that is trained on."""
    totals = zip(names, np.sum(counts, 0) if counts else (), strict=False)
    if absent := [name for name, count in totals if not count]:
        yield Finding(
            "absent-class",
            f"absent from the training labels, so not learnt: {listing(absent)}. Label some, see "
            "that no other shapes cover them, or remove them from `classes`",
        )


def pixel_sizes(
    dataset: Dataset, sizes: Mapping[str, float | None], counts: Mapping[str, np.ndarray]
) -> Iterator[Finding]:
    learnt = dataset.splits.get("train", ())
    usual = median_pixel_size(
        (sizes.get(i), counts[i][:-1].sum() if i in counts else 0) for i in learnt
    )
    others = {i: s for i, s in sizes.items() if s and usual and not 1 / ALIKE <= s / usual <= ALIKE}
    if others and usual:
        named = listing((f"{i} ({metres_text(size)})" for i, size in others.items()), 3)
        message = (
            f"the pixel sizes differ: training will resample {named} to {metres_text(usual)}, "
            "unless the recipe's `pixel_size` says otherwise"
        )
        yield Finding("resampled", message, list(others))


def adjoining_tiles(places: Sequence[Place]) -> Iterator[Finding]:
    """For objects, which end at the edge of the image that they are found in."""
    prints = np.array(
        [footprint(p.grid, p.outline.buffer(1, join_style="mitre")) for p in places], object
    )
    first, second = shapely.STRtree(prints).query(prints, "intersects")
    if ids := [places[index].scene.id for index in np.unique(first[first != second])]:
        message = (
            f"{listing(ids, 3)}: adjoin or overlap, so an object on their borders is found in "
            "pieces or twice; --mosaic maps them as one scene"
        )
        yield Finding("adjoining-tiles", message, ids)
