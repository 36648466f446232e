"""Pairing images with labels by the names of their files."""

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import PurePath

from rsseg_tf.datasets.image_files import ImageFiles
from rsseg_tf.datasets.patterns import composed
from rsseg_tf.errors import listing
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.layers import holds_shapes

Pairs = dict[ImageFiles, list[InputPath]]
LABEL_WORDS = {"label", "mask", "gt", "truth", "annotation", "ann", "msk", "segmentationclass"}
LABEL_WORDS |= {f"{word}s" for word in LABEL_WORDS}
IMAGE_WORDS = {"image", "images", "img", "imgs", "rgb", "rgbir", "irrg", "ortho", "sat"}
IMAGE_WORDS |= {"jpegimages"}


def below(path: InputPath, root: InputPath) -> PurePath:
    """Return the path from `root` on, or only its name if it lies elsewhere."""
    own, top = pure_path(path), pure_path(root)
    return own.relative_to(top) if top in own.parents else PurePath(path.name)


def name_words(path: InputPath, root: InputPath) -> list[str]:
    return words_of(below(path, root).with_suffix(""))


def words_of(name: object) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", composed(str(name)).casefold())


def _without_roles(words: list[str]) -> list[str]:
    return [word for word in words if word not in LABEL_WORDS | IMAGE_WORDS]


def _numbers(words: list[str]) -> list[str]:
    return [str(int(word)) for word in words if word.isdecimal()]


def pairs_by_name(
    pictures: list[ImageFiles], images: InputPath, truths: list[InputPath], labels: InputPath
) -> Pairs:
    """Pair by name; else without words such as "mask", or a label's last word; else by numbers."""

    def attempt(key: Callable[[list[str]], list[str]], has_ending: bool = False) -> Pairs:
        groups: dict[tuple[str, ...], tuple[list[ImageFiles], list[InputPath]]]
        groups = defaultdict(lambda: ([], []))
        for image in pictures:
            groups[tuple(key(name_words(image.name, images)))][0].append(image)
        for path in truths:
            words = name_words(path, labels)
            ending = has_ending and bool(words) and words[-1].isalpha()
            groups[tuple(key(words[:-1] if ending else words))][1].append(path)
        return {a[0]: b for name, (a, b) in groups.items() if name and len(a) == len(b) == 1}

    plainly = attempt(list), attempt(_without_roles), attempt(_without_roles, has_ending=True)
    return max(*plainly, attempt(_numbers), key=len)


def owners_by_name(
    pictures: list[ImageFiles], images: InputPath, truths: list[InputPath], labels: InputPath
) -> dict[InputPath, ImageFiles]:
    """Return the image that each file is named after, as x.csv, x_cars.csv and cars/x.csv are."""
    by_stem = defaultdict(list)
    for image in pictures:
        stem = words_of(image.name.stem)
        by_stem[tuple(_without_roles(stem) or stem)].append(image)
    owners = {}
    for path in truths:
        stem, every = words_of(path.stem), set(name_words(path, labels))
        words = _without_roles(stem) or stem
        cuts = [(words[:n], words[n:]) for n in range(len(words), 0, -1)]
        cuts += [(words[n:], words[:n]) for n in range(1, len(words))]
        names = (tuple(own) for own, rest in cuts if all(map(str.isalpha, rest)))
        if found := next((by_stem[name] for name in names if name in by_stem), None):
            owners[path] = max(found, key=lambda i: len(every & set(name_words(i.name, images))))
    named = pairs_by_name(pictures, images, truths, labels)
    return {paths[0]: image for image, paths in named.items()} | owners


def without_sheets(pairs: Pairs) -> Pairs:
    """Leave out an image that also comes cut into chips, as x_0 and x_1 in another folder."""
    cut: dict[str, list[InputPath]] = defaultdict(list)
    for image in pairs:
        if match := re.fullmatch(r"(.+?)(_\d+){1,2}", image.name.stem):
            for stem in {match[1], image.name.stem.rpartition("_")[0]}:
                cut[stem].append(image.name.parent)
    return {
        image: paths
        for image, paths in pairs.items()
        if sum(folder != image.name.parent for folder in cut.get(image.name.stem, ())) < 2
    }


def with_empty_yolo(pairs: Pairs, pictures: list[ImageFiles], truths: list[InputPath]) -> Pairs:
    """Give each image without a file the name that it would have: YOLO omits an empty one.

    A folder of images that has no label at all was never labelled, and where some labels have
    found no image, the names are at fault.
    """
    used = {paths[0] for paths in pairs.values()}
    unsure = {path.parent for path in truths if path not in used and path.stat().st_size}
    folders = {
        image.paths[0].parent: path.parent
        for image, (path, *_) in pairs.items()
        if path.suffix == ".txt" and path.stem == image.paths[0].stem and path.parent not in unsure
    }
    empty = {
        image: [folders[image.paths[0].parent] / f"{image.paths[0].stem}.txt"]
        for image in pictures
        if image not in pairs and image.paths[0].parent in folders
    }
    if empty:
        named = listing(image.paths[0].name for image in empty)
        note(Finding("no-shapes", f"without a YOLO file, these images have no object: {named}"))
    found = pairs | empty
    return {image: found[image] for image in pictures if image in found}


def masks_by_class(
    pictures: list[ImageFiles], images: InputPath, truths: list[InputPath], labels: InputPath
) -> Pairs:
    """Pair rasters that each have an image's name and a class's: x_road.png, or road/x.png."""
    if len(truths) < 2 or holds_shapes(truths[0]):
        return {}
    owners = {tuple(_without_roles(name_words(image.name, images))): image for image in pictures}
    pairs: Pairs = defaultdict(list)
    for path in truths:
        words = _without_roles(name_words(path, labels))
        cuts = ((words[:n], words[n:]) for n in range(len(words) - 1, 0, -1))
        for own, rest in (way for a, b in cuts for way in ((a, b), (b, a))):
            if all(map(str.isalpha, rest)) and (owner := owners.get(tuple(own))):
                pairs[owner].append(path)
                break
    kinds = {mask_class(path, image) for image, paths in pairs.items() for path in paths}
    is_usual = 2 * sum(map(len, pairs.values())) > len(truths) and len(owners) == len(pictures)
    several = any(len(paths) > 1 for paths in pairs.values())
    if not (is_usual and several and len(kinds) > 1):
        return {}
    return {image: pairs[image] for image in pictures if image in pairs}


def mask_class(path: InputPath, image: ImageFiles | Scene) -> str:
    """Return what a mask's name, or else its folder's, has beyond its image's."""
    known = words_of((image.name if isinstance(image, ImageFiles) else image.image[0]).stem)
    own = [word for word in _without_roles(words_of(path.stem)) if word not in known]
    return "_".join(own or _without_roles(words_of(path.parent.name))) or "object"


def pairs_by_annotations(
    pictures: list[ImageFiles], truths: list[InputPath], named: Pairs
) -> Pairs:
    """Pair by the file names that COCO and LabelMe files hold, with the nearest file that does."""
    listed: dict[str, list[InputPath]] = defaultdict(list)
    coco = set()
    for path in truths:
        exported = read_annotation_file(path)
        assert exported is not None
        if exported.has_several:
            coco.add(path)
        for drawing in exported.drawings:
            listed[drawing.name.name].append(path)
    # A LabelMe file may hold the name that its image had before both were renamed.
    pairs = {image: paths for image, paths in named.items() if paths[0] not in coco}
    taken = {paths[0] for paths in pairs.values()}
    for image in (image for image in pictures if image not in pairs):
        own = set(words_of(pure_path(image.name).parent))
        if found := [path for path in listed[image.paths[0].name] if path not in taken]:
            pairs[image] = [
                max(found, key=lambda p: len(own & set(words_of(pure_path(p).with_suffix("")))))
            ]
    return {image: pairs[image] for image in pictures if image in pairs}
