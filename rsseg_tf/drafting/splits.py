"""Proposing splits that share no ground, or keeping those that came with the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path, PurePath

import numpy as np
import shapely

from rsseg_tf.audit.leakage import find_leaks, leak_findings, nothing_is_left, without_copies
from rsseg_tf.audit.scenes import split_of_scenes, unused_scenes
from rsseg_tf.datasets.overlaps import Overlap, find_overlaps, layout, picture_scenes
from rsseg_tf.datasets.places import Place, footprint
from rsseg_tf.datasets.schema import SPLIT_NAMES
from rsseg_tf.drafting.class_counts import ClassCounts
from rsseg_tf.drafting.name_pairs import below
from rsseg_tf.drafting.spatial_split import Layout, cut_into_blocks, placed
from rsseg_tf.drafting.stratification import (
    SPLITS,
    held_out_count,
    imbalance,
    split_totals,
    stratified_split,
)
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Scene, label_files
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_text

MANY = 7  # from this many separate scenes on, whole ones are held out
_WORDS = SPLIT_NAMES | {"dev": "val"}
_LIST_FOLDERS = ("", "splits", "ImageSets", "ImageSets/Segmentation")


@dataclass(frozen=True)
class SplitProposal:
    scenes: list[Scene]
    splits: dict[str, list[str]]
    remark: str  # for the dataset file


def _whole(scenes: Sequence[Scene], split_of: Sequence[str | None], remark: str) -> SplitProposal:
    assigned = list(zip(scenes, split_of, strict=True))
    splits = {name: [scene.id for scene, split in assigned if split == name] for name in SPLITS}
    return SplitProposal(list(scenes), {name: ids for name, ids in splits.items() if ids}, remark)


def all_for_training(scenes: Sequence[Scene]) -> SplitProposal:
    remark = "The samples are too few to spare any. `rsseg-tf check-points` scores a map instead."
    return _whole(scenes, ["train"] * len(scenes), remark)


def given_splits(
    scenes: Sequence[Scene], images: InputPath, labels: InputPath
) -> SplitProposal | None:
    """Return the splits that lists such as train.txt, or the names of folders or files, state."""
    listed = _listed(images)
    paths = [(below(s.image[0], images), below(label_files(s.label)[0], labels)) for s in scenes]
    for split_of in (
        [_named(image.parent) for image, _ in paths],
        [_named(label.parent) for _, label in paths],
        [listed.get(image.stem) for image, _ in paths],
        [_named(image) or _named(label) for image, label in paths],
    ):
        mostly_named = 2 * split_of.count(None) < len(split_of)
        if mostly_named and "train" in split_of and len(set(split_of) - {None}) > 1:
            return _checked(_whole(scenes, split_of, "As the data came divided."))
    return None


def _checked(given: SplitProposal) -> SplitProposal:
    """Tell of the ground that the splits share, and drop the scenes that have no other."""
    leaks = find_leaks({scene.id: scene for scene in given.scenes}, given.splits)
    report_findings(leak_findings(leaks, given.splits))
    if nothing_is_left(leaks, given.splits) or all(leak.rest for leak in leaks):
        return given
    splits = {name: list(ids) for name, ids in without_copies(leaks, given.splits).items()}
    remark = "Scenes that show only held-out ground are in no split."
    return SplitProposal(given.scenes, splits, f"{given.remark} {remark}")


def _named(path: PurePath) -> str | None:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(path)).lower())
    return next((_WORDS[word] for word in words if word in _WORDS), None)


def _listed(images: InputPath) -> dict[str, str]:
    split_of: dict[str, str] = {}
    for folder in (root / name for root in (images.parent, images) for name in _LIST_FOLDERS):
        for file in (file for file in folder.glob("*.txt") if file.stem.lower() in _WORDS):
            for line in read_text(file).splitlines():
                name = Path(line.strip().replace("\\", "/"))
                split_of |= dict.fromkeys((name.name, name.stem), _WORDS[file.stem.lower()])
    return split_of


def propose_splits(counted: Sequence[ClassCounts]) -> SplitProposal:
    """Scenes that share ground or pixels stay together, or are cut along the same lines."""
    from scipy.cluster.hierarchy import DisjointSet  # at the top, it would delay the first output

    scenes = [tally.place.scene for tally in counted]
    overlaps = _overlaps(scenes)
    pairs = [(own.first, own.second) for own in overlaps]
    laid_out = layout(len(scenes), overlaps) if any(own.by_content for own in overlaps) else None
    joined = DisjointSet(range(len(scenes)))
    for a, b in pairs:
        joined.merge(a, b)
    groups = sorted(sorted(group) for group in joined.subsets())
    counts = np.array([tally.counts.sum(0) for tally in counted])
    # Copies are better kept whole in one split than cut, as soon as each split can have some.
    if len(groups) < (len(SPLITS) if laid_out else MANY) or 2 * max(map(len, groups)) > len(scenes):
        if len(scenes) >= MANY and (ends := _ends_held_out(counted, counts, pairs, laid_out)):
            remark = (
                "The scenes overlap, so `val` and `test` are ends of the ground. Scenes that\n"
                "reach into one of those are in no split."
            )
            return _whole(scenes, ends, remark)
        if blocks := cut_into_blocks(counted, groups, laid_out):
            remark = (
                "Blocks of the labelled ground. They adjoin each other, so the scores say how\n"
                "well the model maps this place, and not how it does somewhere new."
            )
            splits = {name: [scene.id for scene in own] for name, own in blocks.items() if own}
            return SplitProposal(
                [scene for own in blocks.values() for scene in own], splits, remark
            )
    assignment = stratified_split(np.array([counts[group].sum(0) for group in groups]))
    split_of = {
        index: SPLITS[assigned]
        for group, assigned in zip(groups, assignment, strict=True)
        for index in group
    }
    remark = (
        "Whole scenes. Neighbouring scenes look alike: to learn how the model does somewhere\n"
        "new, put whole districts in `val` and `test`."
    )
    return _whole(scenes, [split_of[index] for index in range(len(scenes))], remark)


def _overlaps(scenes: Sequence[Scene]) -> list[Overlap]:
    pictures, index_of = picture_scenes(scenes), {scene.id: i for i, scene in enumerate(scenes)}
    indices = [index_of[own.place.scene.id] for own in pictures]
    return [
        replace(own, first=indices[own.first], second=indices[own.second])
        for own in find_overlaps(pictures, indices)
    ]


def _centres(grids: Sequence[Grid], laid_out: Layout) -> np.ndarray | None:
    if laid_out:
        middles = (np.array([[grid.width, grid.height]]) / 2 for grid in grids)
        return np.concatenate(list(map(placed, middles, laid_out)))
    prints = [footprint(grid) for grid in grids]
    return None if None in prints else shapely.get_coordinates(shapely.centroid(prints))


def _ends_held_out(
    counted: Sequence[ClassCounts],
    counts: np.ndarray,
    pairs: list[tuple[int, int]],
    laid_out: Layout,
) -> list[str | None] | None:
    """Hold out the scenes nearest to two corners, and leave out those that overlap them."""
    if (centres := _centres([tally.place.grid for tally in counted], laid_out)) is None:
        return None
    low, high = centres.min(0), centres.max(0)
    links, attempts = np.array([*pairs, *(pair[::-1] for pair in pairs)], int).reshape(-1, 2), []
    corners = [(x, y) for x in (low[0], high[0]) for y in (low[1], high[1])]
    for size in range(held_out_count(len(centres)), 0, -max(1, len(centres) // 100)):
        for ends in permutations(corners, 2):
            split_of = np.zeros(len(centres), int)
            for split, corner in zip((2, 1), ends, strict=True):
                nearest = np.argsort(np.abs(centres - corner).max(1), kind="stable")
                split_of[nearest[split_of[nearest] == 0][:size]] = split
                touched = links[split_of[links[:, 0]] == split, 1]
                split_of[touched[split_of[touched] == 0]] = -1
            if 3 * np.sum(split_of == 0) >= len(split_of) and (split_of == 1).any():
                attempts.append((imbalance(split_totals(counts, split_of)), split_of))
        if attempts and min(value for value, _ in attempts) < 1000:
            _, split_of = min(attempts, key=lambda attempt: attempt[0])
            return [SPLITS[assigned] if assigned >= 0 else None for assigned in split_of]
    return None


def note_splits(proposal: SplitProposal, places: Sequence[Place]) -> None:
    blocks = {scene.id: len(scene.blocks) or 1 for scene in proposal.scenes}
    unit = "blocks" if any(scene.blocks for scene in proposal.scenes) else "scenes"
    sizes = (f"{sum(blocks[i] for i in ids)} {name}" for name, ids in proposal.splits.items())
    note(f"{len(places)} image(s), split by {unit}: {', '.join(sizes)}")
    if missing := " or ".join(name for name in ("val", "test") if name not in proposal.splits):
        note(f"there is no {missing} split; to check the model, add one under `splits`")
    report_findings(unused_scenes(blocks, split_of_scenes(proposal.splits)))
