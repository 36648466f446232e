"""Pairing images with labels: by place where both have one, and otherwise by name."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import shapely

from rsseg_tf.datasets.image_files import (
    ImageFiles,
    could_be_data,
    group_bands,
    is_image,
    with_dates,
    with_heights,
)
from rsseg_tf.datasets.patterns import composed, is_clutter, natural_order
from rsseg_tf.datasets.places import Place, footprint
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT, Grid, reprojected, unwrapped
from rsseg_tf.raster.reading.files import FOLDER_RASTERS, open_raster
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.annotations import read_annotations
from rsseg_tf.vector.shapes.layers import Layer, holds_shapes, layer_names

Pairs = dict[ImageFiles, list[Path]]
LABEL_WORDS = {"label", "mask", "gt", "truth", "annotation", "ann", "msk", "segmentationclass"}
LABEL_WORDS |= {f"{word}s" for word in LABEL_WORDS}
IMAGE_WORDS = {
    "image",
    "images",
    "img",
    "imgs",
    "rgb",
    "rgbir",
    "irrg",
    "ortho",
    "sat",
    "jpegimages",
}
SAME_GROUND = 0.98  # of the union of two footprints


def _walk(root: Path) -> Iterator[Path]:
    """Yield the files below `root`; a folder that GDAL opens as a whole counts as one."""
    if not root.is_dir() or root.suffix.lower() in (*FOLDER_RASTERS, ".gdb"):
        yield root
        return
    for entry in sorted(root.iterdir(), key=lambda path: natural_order(path.name)):
        if not is_clutter(entry) and not (
            entry.is_symlink() and root.is_relative_to(entry.resolve())
        ):
            yield from _walk(entry)


def find_files(root: Path, wanted: Callable[[Path], bool], kind: str) -> list[Path]:
    """Return `root` if it is a file, else the `wanted` files below it."""
    if not root.exists():
        raise InputError(f"{root}: no such file or folder")
    files = [path for path in _walk(root) if path == root or wanted(path)]
    if not files:
        raise InputError(f"{root}: holds no {kind} that GDAL opens")
    return files


def _is_label(path: Path) -> bool:
    if path.suffix.lower() in (".xml", ".txt"):
        return not is_clutter(path) and read_annotations(path) is not None
    if path.suffix.lower() == ".json":  # it may as well be some tool's settings
        return read_annotations(path) is not None or _opens(path)
    return is_image(path) or (could_be_data(path) and holds_shapes(path))


def _opens(path: Path) -> bool:
    with suppress(InputError):
        return bool(layer_names(path))
    return False


def _words(path: Path, root: Path) -> list[str]:
    name = path.relative_to(root) if path != root and path.is_relative_to(root) else Path(path.name)
    return re.findall(r"\d+|[^\W\d_]+", composed(str(name.with_suffix(""))).casefold())


def _without_roles(words: list[str]) -> list[str]:
    return [word for word in words if word not in LABEL_WORDS | IMAGE_WORDS]


def _numbers(words: list[str]) -> list[str]:
    return [str(int(word)) for word in words if word.isdecimal()]


def _without(paths: list[Path], others: list[Path]) -> list[Path]:
    excluded = set(others)
    return [path for path in paths if path not in excluded]


def pair_files(images: Path, labels: Path, others: Sequence[Path] = ()) -> Pairs:
    """Return each image's label files. `others` are files that are neither."""
    files = find_files(images, is_image, "raster")
    truths = find_files(labels, _is_label, "label")
    truths = [path for path in truths if path == labels or path not in others]
    if images == labels:
        truths = [p for p in truths if LABEL_WORDS & set(_words(p, labels)) or holds_shapes(p)]
    elif images.is_relative_to(labels):
        truths = _without(truths, files)
    files = [path for path in _without(files, truths) if path.parent.name != "SegmentationObject"]
    pictures = with_heights(group_bands(files))
    # Folders A and B with a label for each of their images are two places, and not two dates.
    if (
        len(dated := with_dates(pictures)) < len(pictures)
        and len(truths) <= len(dated)
        and not any(map(holds_shapes, truths))
    ):
        pictures = dated
        note(
            Finding(
                "layout",
                f"{images}: holds two dates of each place, which become the bands of one image; "
                "if not, give each date's folder by itself",
            )
        )
    if heights := [path.name for own in pictures for path in (own.dsm, own.ndsm) if path]:
        note(Finding("layout", f"by their names, these are taken for heights: {listing(heights)}"))
    if len({holds_shapes(path) for path in truths}) > 1:
        raise InputError(f"{labels}: mixes rasters and polygons; give a folder of one kind")

    named = _by_name(pictures, images, truths, labels)
    if truths and all(map(read_annotations, truths)):
        pairs = _by_annotations(pictures, truths, named)
    elif masks := masks_by_class(pictures, images, truths, labels):
        pairs = masks
    elif len(truths) == 1 and (len(pictures) == 1 or holds_shapes(truths[0])):
        pairs = dict.fromkeys(pictures, truths)
    else:
        pairs = _by_place(pictures, truths, named)
    if not pairs:
        raise InputError(
            f"no image in {images} ({listing((p.paths[0].name for p in pictures), 3)}) shares its "
            f"place or its name with a label in {labels} ({listing((p.name for p in truths), 3)})"
        )
    used = {path for paths in pairs.values() for path in paths}
    for kind, left in (
        ("image(s) without one label", [i.paths[0].name for i in pictures if i not in pairs]),
        ("label(s) without one image", [path.name for path in truths if path not in used]),
    ):
        if left:
            note(Finding("unused-input", f"{len(left)} {kind}, left out: {listing(left)}"))
    return pairs


def _by_name(pictures: list[ImageFiles], images: Path, truths: list[Path], labels: Path) -> Pairs:
    """Pair by name; else by name without words such as "mask"; else by the numbers in the name."""

    def attempt(key: Callable[[list[str]], list[str]]) -> Pairs:
        groups: dict[tuple[str, ...], tuple[list[ImageFiles], list[Path]]]
        groups = defaultdict(lambda: ([], []))
        for image in pictures:
            groups[tuple(key(_words(image.name, images)))][0].append(image)
        for path in truths:
            groups[tuple(key(_words(path, labels)))][1].append(path)
        return {a[0]: b for name, (a, b) in groups.items() if name and len(a) == len(b) == 1}

    return max(attempt(list), attempt(_without_roles), attempt(_numbers), key=len)


def masks_by_class(
    pictures: list[ImageFiles], images: Path, truths: list[Path], labels: Path
) -> Pairs:
    """Pair rasters that each have an image's name and a class's: x_road.png, or road/x.png."""
    if len(truths) < 2 or holds_shapes(truths[0]):
        return {}
    owners = {tuple(_without_roles(_words(image.name, images))): image for image in pictures}
    pairs: Pairs = defaultdict(list)
    for path in truths:
        words = _without_roles(_words(path, labels))
        cuts = ((words[:n], words[n:]) for n in range(len(words) - 1, 0, -1))
        found = (
            o
            for a, b in cuts
            for own, rest in ((a, b), (b, a))
            if all(map(str.isalpha, rest)) and (o := owners.get(tuple(own)))
        )
        if owner := next(found, None):
            pairs[owner].append(path)
    kinds = {mask_class(path, image) for image, paths in pairs.items() for path in paths}
    is_usual = 2 * sum(map(len, pairs.values())) > len(truths) and len(owners) == len(pictures)
    several = any(len(paths) > 1 for paths in pairs.values())
    return (
        {i: pairs[i] for i in pictures if i in pairs}
        if is_usual and several and len(kinds) > 1
        else {}
    )


def mask_class(path: Path, image: ImageFiles | Scene) -> str:
    """Return what a mask's name, or else its folder's, has beyond its image's."""
    known = _words(
        Path((image.name if isinstance(image, ImageFiles) else image.image[0]).name), Path()
    )
    own = [word for word in _without_roles(_words(Path(path.name), Path())) if word not in known]
    return (
        "_".join(own or _without_roles(_words(Path(f"{path.parent.name}.x"), Path()))) or "object"
    )


def _by_annotations(pictures: list[ImageFiles], truths: list[Path], named: Pairs) -> Pairs:
    """Pair by the file names that COCO and LabelMe files hold, with the nearest file that does."""
    listed: dict[str, list[Path]] = defaultdict(list)
    coco = set()
    for path in truths:
        annotations = read_annotations(path)
        assert annotations is not None
        coco |= {path} if annotations.has_several else set()
        for drawing in annotations.drawings:
            listed[drawing.name.name].append(path)
    # A LabelMe file may hold the name that its image had before both were renamed.
    pairs = {image: paths for image, paths in named.items() if paths[0] not in coco}
    taken = {paths[0] for paths in pairs.values()}
    for image in (image for image in pictures if image not in pairs):
        own = set(_words(image.name.with_name("x"), Path(image.name.anchor)))
        if found := [path for path in listed[image.paths[0].name] if path not in taken]:
            pairs[image] = [max(found, key=lambda p: len(own & set(_words(p, Path(p.anchor)))))]
    return {image: pairs[image] for image in pictures if image in pairs}


def _extent(path: Path) -> shapely.Geometry | None:
    """Return the ground that a label file spans, as `footprint` does, if it has a CRS."""
    if not holds_shapes(path):
        with open_raster(path) as raster:
            grid = Grid.of(raster)
        return footprint(grid) if grid.ground_crs else None
    boxes = []
    for layer in (Layer(path, name) for name in layer_names(path)):
        bounds = shapely.total_bounds([None, *layer.read().shapes])
        if layer.crs and np.isfinite(bounds).all():
            corners = np.array(bounds)[[0, 1, 0, 3, 2, 1, 2, 3]].reshape(4, 2)
            with suppress(*GDAL_ERRORS):
                boxes.append(
                    shapely.multipoints(unwrapped(reprojected(corners, layer.crs, LON_LAT)))
                )
    return shapely.convex_hull(shapely.union_all(boxes)) if boxes else None


def _by_place(pictures: list[ImageFiles], truths: list[Path], named: Pairs) -> Pairs:
    if not truths:
        return {}
    extents = np.array([_extent(path) for path in truths], object)
    if shapely.is_missing(extents).all():
        return {image: named[image] for image in pictures if image in named}
    tree, number = shapely.STRtree(extents), {path: index for index, path in enumerate(truths)}
    are_shapes, pairs = holds_shapes(truths[0]), {}
    name_holders = {paths[0] for paths in named.values()}
    for image in pictures:
        place, by_name = Place.of(Scene("", image.paths)), named.get(image, [])
        own = footprint(place.grid) if place.grid.ground_crs else None
        if own is None or (by_name and extents[number[by_name[0]]] is None):
            found = by_name
        else:
            inner = footprint(place.grid, place.outline.buffer(-0.5, join_style="mitre"))
            met = sorted(tree.query(inner, "intersects").tolist())
            same = [
                i for i in met if (own & extents[i]).area > SAME_GROUND * (own | extents[i]).area
            ]
            found = [truths[index] for index in (met if are_shapes else same or met)]
            # Chips that overlap, or images of several dates, each have a label of their own.
            if (
                by_name
                and by_name[0] in found
                and (same or (are_shapes and name_holders >= set(found)))
            ):
                found = by_name
            elif len(same) > 1 and not are_shapes:
                found = []
        if found:
            pairs[image] = found
    return pairs
