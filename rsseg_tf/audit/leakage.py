"""Keeping held-out ground out of training."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from rsseg_tf.datasets.dataset import Dataset, Splits
from rsseg_tf.datasets.overlaps import Overlap, Picture, find_overlaps, is_wider, picture_scenes
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claimed, using_cache
from rsseg_tf.support.console import collecting_findings, tracking
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import write_text
from rsseg_tf.support.remote.remote_file import may_change_unseen
from rsseg_tf.support.version import VERSION

_RANKS = {"train": 0, "val": 1}  # each gives way to the higher ones; all other splits have 2
NEARLY_ALL = 0.75  # of a turned or zoomed copy, the rest is filling or a thin frame


class Leak(NamedTuple):
    """A scene of `train` or `val` that shows ground of splits that must stay unseen by it."""

    id: str
    others: list[str]
    by_content: bool
    rest: str | None  # what it has to itself, as WKT in its image's coordinates
    share: float  # of its pixels, that it does not have to itself


def find_leaks(
    scenes: Mapping[str, Scene], splits: Mapping[str, Sequence[str]], within_images: bool = False
) -> list[Leak]:
    """A split of another name than `val` or `test` is held out only as far as it has labels.

    Parts of one image are compared only with `within_images`, as a dataset may have no such leak.
    The answer is cached, as it takes a look at every image.
    """
    rank_of = {
        scene_id: _RANKS.get(name, 2)
        for name, ids in splits.items()
        for scene_id in ids
        if name in (*_RANKS, "test") or scenes[scene_id].label
    }
    if len(set(rank_of.values())) < 2:
        return []
    used = [scenes[scene_id] for scene_id in rank_of]
    if (key := _key(used, (rank_of, within_images))) is None:
        return _leaks_among(used, rank_of, within_images)
    with using_cache(), claimed(file := cache_folder("leaks") / f"{key[:24]}.json"):
        with suppress(OSError, ValueError, TypeError):
            return [Leak(*own) for own in json.loads(file.read_bytes())]
        write_text(file, json.dumps(leaks := _leaks_among(used, rank_of, within_images)))
    return leaks


def _key(scenes: Sequence[Scene], question: object) -> str | None:
    """Return a hash of all that decides the leaks, unless the files do not tell."""
    bare = [
        Scene(s.id, s.image, areas=s.areas, blocks=s.blocks, keep_border=s.keep_border)
        for s in scenes
    ]
    files = [file for scene in bare for file in scene.inputs]
    with suppress(InputError), collecting_findings():
        if not may_change_unseen(files):
            with tracking("locating scenes", files) as each:
                return digest_of(VERSION, bare, question, file_stamps(each))
    return None


def _leaks_among(
    scenes: Sequence[Scene], rank_of: Mapping[str, int], within_images: bool
) -> list[Leak]:
    pictures = picture_scenes(scenes, within_images)
    ranks = [rank_of[own.place.scene.id] for own in pictures]
    giving_way: dict[int, list[Overlap]] = {}
    for own in find_overlaps(pictures, ranks, within_images):
        own = own if ranks[own.first] < ranks[own.second] else own.reversed()
        giving_way.setdefault(own.first, []).append(own)
    return [_leak(pictures, giving_way[index]) for index in sorted(giving_way)]


def _leak(pictures: Sequence[Picture], overlaps: Sequence[Overlap]) -> Leak:
    picture, rest = pictures[overlaps[0].first], None
    pieces = [own.shared(pictures) for own in overlaps]
    errors = np.array([own.error for own in overlaps])
    # With almost half a pixel more, a pixel goes if any of it is shared, and not only its centre.
    shared = shapely.union_all(shapely.buffer(pieces, errors + 0.45, join_style="mitre"))
    shares = shapely.area(pieces) / picture.outline.area
    if is_wider(picture.outline - shared, 0.5) and not (shares[errors > 0] > NEARLY_ALL).any():
        outline = (picture.place.outline - shared).simplify(0.01)
        rest = shapely.transform(outline, picture.place.grid.to_ground).wkt
    others = dict.fromkeys(pictures[overlaps[i].second].place.scene.id for i in np.argsort(-shares))
    by_content = any(own.by_content for own in overlaps)
    share = shapely.union_all(pieces).area / picture.outline.area if rest else 1
    return Leak(picture.place.scene.id, list(others), by_content, rest, share)


def leak_findings(leaks: Sequence[Leak], splits: Mapping[str, Sequence[str]]) -> Iterator[Finding]:
    split_of = {scene_id: name for name, ids in splits.items() for scene_id in ids}

    def told(leak: Leak) -> str:
        others = listing((f"{other} of {split_of[other]}" for other in leak.others), 1)
        return f"{leak.id} ({split_of[leak.id]}; {max(0.01, leak.share):.0%} shared with {others})"

    def named(own: Sequence[Leak]) -> str:
        return listing(map(told, own), 3)

    def ids(own: Sequence[Leak]) -> list[str]:
        return [scene_id for leak in own for scene_id in (leak.id, *leak.others)]

    if nothing_is_left(leaks, splits):
        message = (
            "all of `train` is ground or pictures that are also held out, so nothing is left to "
            f"train on: {named(leaks)}. Divide the scenes by place, or hold nothing out"
        )
        yield Finding("nothing-left", message, ids(leaks))
        return
    for code, what, by_content in (
        ("split-overlap", "ground that is also held out is", False),
        ("duplicate-scene", "pixels that are also in held-out pictures are", True),
    ):
        if own := [leak for leak in leaks if leak.by_content == by_content]:
            yield Finding(code, f"{what} left out of training: {named(own)}", ids(own))


def nothing_is_left(leaks: Sequence[Leak], splits: Mapping[str, Sequence[str]]) -> bool:
    return bool(splits.get("train")) and "train" not in without_copies(leaks, splits)


def without_copies(leaks: Sequence[Leak], splits: Mapping[str, Sequence[str]]) -> Splits:
    """Return the splits without the scenes that have nothing to themselves."""
    gone = {leak.id for leak in leaks if leak.rest is None}
    kept = {name: tuple(i for i in ids if i not in gone) for name, ids in splits.items()}
    return {name: ids for name, ids in kept.items() if ids or not splits[name]}


def separated(dataset: Dataset) -> tuple[Dataset, list[Finding]]:
    """Return the dataset without the ground that `train` and `val` share with later splits.

    Where nothing would be left, it is returned as it is, with a stop.
    """
    leaks = [] if dataset.as_published else find_leaks(dataset.scenes, dataset.splits)
    findings = list(leak_findings(leaks, dataset.splits))
    if nothing_is_left(leaks, dataset.splits):
        return dataset, [replace(own, file=dataset.path) for own in findings]
    narrowed = {o.id: replace(dataset.scenes[o.id], blocks=(o.rest,)) for o in leaks if o.rest}
    splits = without_copies(leaks, dataset.splits)
    return replace(dataset, scenes=dataset.scenes | narrowed, splits=splits), findings
