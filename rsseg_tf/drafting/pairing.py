"""Pairing a folder of images with a folder of labels by their names."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from rsseg_tf.datasets.patterns import composed, is_clutter, natural_order
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.source import RASTER_SUFFIXES, VECTOR_SUFFIXES
from rsseg_tf.support.console import note

LABEL_WORDS = {
    "label",
    "labels",
    "mask",
    "masks",
    "gt",
    "gts",
    "truth",
    "annotation",
    "annotations",
}
IMAGE_WORDS = {"image", "images", "img", "imgs", "rgb", "rgbir", "irrg", "ortho", "sat"}


def find_files(root: Path, suffixes: Sequence[str]) -> list[Path]:
    """Return `root` if it is a file, else the files below it that have one of `suffixes`."""
    if root.is_file():
        return [root]
    if not root.is_dir():
        raise InputError(f"{root}: no such file or folder")
    files = [
        path
        for path in root.rglob("*")
        if path.suffix.lower() in suffixes
        and path.is_file()
        and not any(is_clutter(Path(part)) for part in path.relative_to(root).parts)
    ]
    if not files:
        raise InputError(f"{root}: holds no file ending in {', '.join(suffixes)}")
    return sorted(files, key=lambda path: natural_order(str(path)))


def _words(path: Path, root: Path) -> list[str]:
    name = path.relative_to(root) if root.is_dir() else Path(path.name)
    return re.findall(r"\d+|[^\W\d_]+", composed(str(name.with_suffix(""))).casefold())


def _without_roles(words: list[str]) -> list[str]:
    return [word for word in words if word not in LABEL_WORDS | IMAGE_WORDS]


def _numbers(words: list[str]) -> list[str]:
    return [str(int(word)) for word in words if word.isdecimal()]


def pair_files(images: Path, labels: Path) -> list[tuple[Path, Path]]:
    """Pair by name; else by name without words such as "mask"; else by the numbers in the name."""
    pictures = find_files(images, RASTER_SUFFIXES)
    truths = find_files(labels, RASTER_SUFFIXES + VECTOR_SUFFIXES)
    if images == labels:
        truths = [
            p
            for p in truths
            if LABEL_WORDS & set(_words(p, labels)) or p.suffix.lower() in VECTOR_SUFFIXES
        ]
    elif images.is_relative_to(labels):
        truths = [path for path in truths if path not in pictures]
    pictures = [path for path in pictures if path not in truths]
    if len(truths) == 1 and (len(pictures) == 1 or truths[0].suffix.lower() in VECTOR_SUFFIXES):
        return [(image, truths[0]) for image in pictures]

    def attempt(key: Callable[[list[str]], list[str]]) -> list[tuple[Path, Path]]:
        groups: dict[tuple[str, ...], tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
        for side, (root, files) in enumerate(((images, pictures), (labels, truths))):
            for path in files:
                groups[tuple(key(_words(path, root)))][side].append(path)
        return [(a[0], b[0]) for name, (a, b) in groups.items() if name and len(a) == len(b) == 1]

    pairs = max(attempt(list), attempt(_without_roles), attempt(_numbers), key=len)
    if not pairs:
        raise InputError(
            f"no image in {images} ({listing((p.name for p in pictures), 3)}) shares its name with "
            f"one label in {labels} ({listing((p.name for p in truths), 3)})"
        )
    paired = {path for pair in pairs for path in pair}
    for kind, files in (
        ("image(s) without one label", pictures),
        ("label(s) without one image", truths),
    ):
        if left := [path.name for path in files if path not in paired]:
            note(f"{len(left)} {kind}, left out: {listing(left)}")
    return pairs
