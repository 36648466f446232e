"""Proposing splits that share no ground, or keeping those that came with the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.datasets.places import footprint, overlapping_pairs
from rsseg_tf.drafting.blocks import cut_into_blocks
from rsseg_tf.drafting.census import Census
from rsseg_tf.drafting.split_shares import SPLITS, cost, deal, held_out_count, split_totals
from rsseg_tf.raster.scene import Scene, label_files
from rsseg_tf.support.text_files import read_text

MANY = 7  # from this many separate scenes on, whole ones are held out
_WORDS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_WORDS |= dict.fromkeys(("val", "valid", "validation", "dev"), "val")
_LIST_FOLDERS = ("", "splits", "ImageSets", "ImageSets/Segmentation")


@dataclass(frozen=True)
class Proposal:
    scenes: list[Scene]
    splits: dict[str, list[str]]
    remark: str  # for the dataset file


def _whole(scenes: Sequence[Scene], homes: Sequence[str | None], remark: str) -> Proposal:
    splits = {
        name: [scene.id for scene, home in zip(scenes, homes, strict=True) if home == name]
        for name in SPLITS
    }
    return Proposal(list(scenes), {name: ids for name, ids in splits.items() if ids}, remark)


def all_for_training(scenes: Sequence[Scene]) -> Proposal:
    remark = "The samples are too few to spare any. `rsseg-tf check-points` scores a map instead."
    return _whole(scenes, ["train"] * len(scenes), remark)


def given_splits(scenes: Sequence[Scene], images: Path, labels: Path) -> Proposal | None:
    """Return the splits that lists such as train.txt, or the names of folders or files, state."""

    def below(path: Path, root: Path) -> Path:
        return path.relative_to(root) if path.is_relative_to(root) else Path(path.name)

    listed = _listed(images)
    paths = [(below(s.image[0], images), below(label_files(s.label)[0], labels)) for s in scenes]
    for homes in (
        [_named(image.parent) for image, _ in paths],
        [_named(label.parent) for _, label in paths],
        [listed.get(image.stem) for image, _ in paths],
        [_named(image) or _named(label) for image, label in paths],
    ):
        if "train" in homes and len(set(homes) - {None}) > 1 and 2 * homes.count(None) < len(homes):
            return _whole(scenes, homes, "As the data came divided.")
    return None


def _named(path: Path) -> str | None:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(path)).lower())
    return next((_WORDS[word] for word in words if word in _WORDS), None)


def _listed(images: Path) -> dict[str, str]:
    homes: dict[str, str] = {}
    for folder in (root / name for root in (images.parent, images) for name in _LIST_FOLDERS):
        for file in (file for file in folder.glob("*.txt") if file.stem.lower() in _WORDS):
            for line in read_text(file).splitlines():
                name = Path(line.strip().replace("\\", "/"))
                homes |= dict.fromkeys((name.name, name.stem), _WORDS[file.stem.lower()])
    return homes


def propose_splits(censuses: Sequence[Census]) -> Proposal:
    from scipy.cluster.hierarchy import DisjointSet  # at the top, it would delay the first output

    scenes = [census.place.scene for census in censuses]
    pairs = overlapping_pairs([census.place for census in censuses])
    joined = DisjointSet(range(len(scenes)))
    for a, b in pairs:
        joined.merge(a, b)
    groups = sorted(sorted(group) for group in joined.subsets())
    counts = np.array([census.counts.sum(0) for census in censuses])
    if len(groups) < MANY or 2 * max(map(len, groups)) > len(scenes):
        if len(scenes) >= MANY and (ends := _ends_held_out(censuses, counts, pairs)):
            remark = (
                "The scenes overlap, so `val` and `test` are ends of the ground. Scenes that\n"
                "reach into one of those are in no split."
            )
            return _whole(scenes, ends, remark)
        if blocks := cut_into_blocks(censuses, groups):
            remark = (
                "Blocks of the labelled ground. They adjoin each other, so the scores say how\n"
                "well the model maps this place, and not how it does somewhere new."
            )
            splits = {name: [scene.id for scene in own] for name, own in blocks.items() if own}
            return Proposal([scene for own in blocks.values() for scene in own], splits, remark)
    dealt = deal(np.array([counts[group].sum(0) for group in groups]))
    homes = {
        index: SPLITS[home] for group, home in zip(groups, dealt, strict=True) for index in group
    }
    remark = (
        "Whole scenes. Neighbouring scenes look alike: to learn how the model does somewhere\n"
        "new, put whole districts in `val` and `test`."
    )
    return _whole(scenes, [homes[index] for index in range(len(scenes))], remark)


def _ends_held_out(
    censuses: Sequence[Census], counts: np.ndarray, pairs: list[tuple[int, int]]
) -> list[str | None] | None:
    """Hold out the scenes nearest to two corners, and leave out those that overlap them."""
    prints = [footprint(census.place.grid) for census in censuses]
    if None in prints:
        return None
    centres = shapely.get_coordinates(shapely.centroid(prints))
    low, high = centres.min(0), centres.max(0)
    links, attempts = np.array([*pairs, *(pair[::-1] for pair in pairs)], int).reshape(-1, 2), []
    corners = [(x, y) for x in (low[0], high[0]) for y in (low[1], high[1])]
    for size in range(held_out_count(len(prints)), 0, -max(1, len(prints) // 100)):
        for ends in permutations(corners, 2):
            homes = np.zeros(len(prints), int)
            for split, corner in zip((2, 1), ends, strict=True):
                nearest = np.argsort(np.abs(centres - corner).max(1), kind="stable")
                homes[nearest[homes[nearest] == 0][:size]] = split
                touched = links[homes[links[:, 0]] == split, 1]
                homes[touched[homes[touched] == 0]] = -1
            if 3 * np.sum(homes == 0) >= len(homes) and (homes == 1).any():
                attempts.append((cost(split_totals(counts, homes)), homes))
        if attempts and min(value for value, _ in attempts) < 1000:
            _, homes = min(attempts, key=lambda attempt: attempt[0])
            return [SPLITS[home] if home >= 0 else None for home in homes]
    return None
