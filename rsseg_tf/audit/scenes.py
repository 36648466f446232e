"""Checks across the scenes of a dataset: its splits, its classes and its pixel sizes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.datasets.places import Place, median_pixel_size, overlapping_pairs
from rsseg_tf.datasets.view import ALIKE
from rsseg_tf.errors import listing
from rsseg_tf.raster.grids.grid import metres_text
from rsseg_tf.support.findings.finding import Finding


def split_of_scenes(splits: Mapping[str, Sequence[str]]) -> dict[str, str]:
    return {scene_id: name for name, ids in splits.items() for scene_id in ids}


def overlapping_parts(places: Sequence[Place], split_of: Mapping[str, str]) -> Iterator[Finding]:
    """What different images share is left out of training, by `leakage.separated`."""
    by_image: dict[object, list[Place]] = {}
    for place in places:
        if place.scene.id in split_of:
            by_image.setdefault(place.scene.image, []).append(place)
    pairs = [
        (parts[i].scene.id, parts[j].scene.id)
        for parts in by_image.values()
        if len(parts) > 1
        for i, j in overlapping_pairs(parts)
    ]
    if pairs := [(a, b) for a, b in pairs if split_of[a] != split_of[b]]:
        named = listing((f"{a} ({split_of[a]}) and {b} ({split_of[b]})" for a, b in pairs), 3)
        message = f"parts of one image overlap: {named}; no ground may be in two splits"
        yield Finding("shared-ground", message, [scene_id for pair in pairs for scene_id in pair])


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
