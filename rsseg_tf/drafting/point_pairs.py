"""Pairing images with files of points, beside any other labels."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import shapely

from rsseg_tf.datasets.image_files import ImageFiles
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.schema import SPLIT_NAMES
from rsseg_tf.drafting import point_files
from rsseg_tf.drafting.file_search import files_like
from rsseg_tf.drafting.name_pairs import (
    Pairs,
    name_words,
    owners_by_name,
    pairs_by_annotations,
    pairs_by_name,
    words_of,
)
from rsseg_tf.drafting.pairs import Inputs, pair_labels, without
from rsseg_tf.drafting.point_files import FORMAT_WORDS, PointFile
from rsseg_tf.drafting.shape_options import ShapeOptions
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note, tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.label_features import is_blank
from rsseg_tf.vector.shapes.layers import Layer, holds_shapes
from rsseg_tf.vector.shapes.sheets import TABLE_SUFFIXES

OWN = 0.9  # of a file's points, which lie on the image that it is named after if it is that one's


def pair_with_points(
    inputs: Inputs, given: ShapeOptions
) -> tuple[Pairs, dict[InputPath, PointFile]] | None:
    """Return each image's label files, and how to read those of points; None without any."""
    shapes = list(filter(holds_shapes, inputs.truths))
    images = [image.paths[0] for image in inputs.pictures]
    for path in inputs.tables:
        layers = list(point_files.layers_in(path, None, given.encoding))
        shapes += [] if len(images) > 1 and point_files.describes_images(layers, images) else [path]
    with tracking("looking for points", shapes) as each:
        marked = [p for p in each if point_files.has_points(p, given.layer, given.encoding)]
    if not marked:
        return None
    stems = {image.name.stem for image in inputs.pictures}
    shapes += without(files_like(inputs.labels, marked, stems), shapes)
    pairing = _Pairing(inputs, given, shapes)
    kinds = pairing.kinds(marked)
    rest = without(inputs.truths, pairing.files)
    areas = pair_labels(replace(inputs, truths=rest)) if rest else {}
    if given.missing_is_empty:
        kinds = [pairing.filled(own, kinds) for own in kinds]
    pairs = _complete([areas, *kinds] if areas else kinds, inputs.pictures)
    if not any(any(path in pairing.files for path in paths) for paths in pairs.values()):
        raise InputError(
            f"no image in {inputs.images} shares its place or its name with the points in "
            f"{listing((path.name for path in marked), 3)}; check their CRS, and that x and y are "
            "not swapped"
        )
    return pairs, pairing.files


def _peers(kind: Pairs, kinds: Sequence[Pairs]) -> list[Pairs]:
    """Labels that meet on some image are of several classes. Others are of other places."""
    return [other for other in kinds if not other.keys().isdisjoint(kind)]


def _complete(kinds: Sequence[Pairs], pictures: Iterable[ImageFiles]) -> Pairs:
    """Join the labels of the images that have every kind; a class that one lacks is not known."""
    lacking = {i for own in kinds for peer in _peers(own, kinds) for i in own if i not in peer}
    joined = {image: [path for own in kinds for path in own.get(image, ())] for image in pictures}
    return {image: paths for image, paths in joined.items() if paths and image not in lacking}


class _Pairing:
    """Files are of one kind if their paths differ only by their images' names."""

    def __init__(self, inputs: Inputs, given: ShapeOptions, shapes: list[InputPath]) -> None:
        self._inputs, self._given, self._shapes = inputs, given, shapes
        self._owners = owners_by_name(inputs.pictures, inputs.images, shapes, inputs.labels)
        self._grid = cache(lambda image: Place.of(Scene("", image.paths)).grid)
        self._shared: set[InputPath] = set()  # those that serve several images
        self.files: dict[InputPath, PointFile] = {}

    def kinds(self, marked: list[InputPath]) -> list[Pairs]:
        """Pair the files that have points, and those like them that happen to have none."""
        inputs, groups = self._inputs, defaultdict[object, list[InputPath]](list)
        exports = [p for p in self._shapes if not is_blank(p) and read_annotation_file(p)]
        kinds, anywhere = list[Pairs](), list[InputPath]()
        if not set(exports).isdisjoint(marked):
            named = pairs_by_name(inputs.pictures, inputs.images, exports, inputs.labels)
            kinds.append(pairs_by_annotations(inputs.pictures, exports, named))
            self.files |= dict.fromkeys(exports, PointFile())
            self._shared |= {p for p in exports if (e := read_annotation_file(p)) and e.has_several}
        for path in without(self._shapes, exports):
            groups[tuple(map(tuple, self._own_words(path)))].append(path)
        for paths in groups.values():
            if not set(paths).isdisjoint(marked):
                own, left = self._by_name(self._one_format(paths))
                kinds, anywhere = [*kinds, own], anywhere + left
        return list(filter(None, [*kinds, self._by_place(anywhere)]))

    def _own_words(self, path: InputPath) -> tuple[list[str], list[str]]:
        """Return the words of a file's name and of its folders that are not its image's."""
        owner, stem = self._owners.get(path), words_of(path.stem)
        known = {*(name_words(owner.name, self._inputs.images) if owner else ()), *SPLIT_NAMES}
        known |= FORMAT_WORDS
        folders = name_words(path, self._inputs.labels)[: -len(stem) or None]
        own, above = ([w for w in ws if w.isalpha() and w not in known] for ws in (stem, folders))
        return own, above

    def _name(self, path: InputPath) -> str | None:
        """A folder that holds the images' folder and that of their points is the dataset's."""
        root, choices = self._inputs.labels, [*self._own_words(path)]
        if root.is_dir():
            choices.append([word for word in words_of(root.name) if word not in SPLIT_NAMES])
            if root.parent == self._inputs.images.parent and root.parent.name.isalpha():
                choices.append([root.parent.name])
        return point_files.telling_name(*choices)

    def _layers(self, path: InputPath) -> list[Layer]:
        given = self._given
        return [] if is_blank(path) else [*point_files.layers_in(path, given.layer, given.encoding)]

    def _one_format(self, paths: list[InputPath]) -> list[InputPath]:
        """Datasets often have the same points twice, as a table and as shapes."""
        ranked = sorted(paths, key=lambda own: own.suffix.lower() not in TABLE_SUFFIXES)
        best = {(self._owners.get(path), path.stem): path.suffix for path in ranked}
        self.files |= dict.fromkeys(paths, PointFile())
        return [path for path in paths if path.suffix == best[self._owners.get(path), path.stem]]

    def _by_name(self, paths: list[InputPath]) -> tuple[Pairs, list[InputPath]]:
        """Pair the files that are one image's or name their images, and return the others."""
        with tracking("locating points", paths) as each:
            layers = {path: self._layers(path) for path in each}
        owners = {path: self._owners[path] for path in paths if path in self._owners}
        shares = {p: point_files.share_on(layers[p], self._grid(i)) for p, i in owners.items()}
        elsewhere = {p for p in paths if not shares.get(p) and self._reached(layers[p])}
        # Columns and rows that are taken for degrees span whole countries, and hit no image.
        missing = [p for p in paths if not (shares.get(p) or self._reached(layers[p], True))]
        grids = [self._grid(owners.get(path) or self._largest) for path in missing]
        in_pixels = 2 * len(missing) > len(paths) and point_files.could_be_pixels(
            list(zip((layers[path] for path in missing), grids, strict=True))
        )
        pairs, left = defaultdict[ImageFiles, list[InputPath]](list), []
        for path in paths:
            self.files[path] = PointFile(self._name(path))
            if in_pixels:
                for image in self._pictures_of(path, layers[path]):
                    pairs[image].append(path)
            elif path in owners and path not in elsewhere and (
                len(owners) > 1 or not 0 < shares[path] < OWN
            ):  # fmt: skip
                pairs[owners[path]].append(path)
            elif not is_blank(path):
                left.append(path)
        if in_pixels and any(grid.is_georeferenced for grid in grids):
            remark = "the points are read as columns and rows, as they lie on no image otherwise"
            note(Finding("label-reading", remark, file=listing(paths, 2)))
        return dict(pairs), left

    @cached_property
    def _largest(self) -> ImageFiles:
        return max(self._inputs.pictures, key=lambda image: max(self._grid(image).box.shape))

    def _pictures_of(self, path: InputPath, layers: list[Layer]) -> list[ImageFiles]:
        """Return the images of a file that is in pixels."""
        pictures = self._inputs.pictures
        owner = self._owners.get(path) or (pictures[0] if len(pictures) == 1 else None)
        is_one_of_many = path in self._owners and len(self._owners) > 1
        names = (image.paths[0] for image in pictures)
        if not is_one_of_many and (field := point_files.image_field(layers, names)):
            self.files[path] = replace(self.files[path], in_pixels=True, image_field=field)
            self._shared.add(path)
            return [
                image
                for image in pictures
                if any(len(o.rows_for(pure_path(image.paths[0]).as_posix(), field)) for o in layers)
            ]
        if owner is None:
            if not self._owners and not is_blank(path):
                raise InputError(
                    f"{path}: its points are in pixels, but nothing says of which image; name the "
                    "file after its image, or add a column `image` with the image's file name"
                )
            return []
        is_from_gis = point_files.are_below_axis(layers) and not self._grid(owner).is_georeferenced
        self.files[path] = replace(self.files[path], in_pixels=not is_from_gis)
        return [owner]

    @cached_property
    def _frames(self) -> list[tuple[Grid, list[ImageFiles], shapely.STRtree]]:
        """For each CRS, one of the grids, the images, and their boxes on the ground."""
        by_crs = defaultdict(list)
        for image in self._inputs.pictures:
            if (grid := self._grid(image)).is_georeferenced:
                corners = grid.to_ground(
                    np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * grid.box.shape[::-1]
                )
                by_crs[grid.ground_crs].append((image, shapely.multipoints(corners).envelope))
        return [
            (self._grid(own[0][0]), [i for i, _ in own], shapely.STRtree([box for _, box in own]))
            for own in by_crs.values()
        ]

    def _reached(self, layers: list[Layer], exactly: bool = False) -> list[ImageFiles]:
        """Return the images that lie among a file's points on the ground, or `exactly` on some."""
        found = []
        for grid, images, tree in self._frames:
            if len(xy := point_files.on_the_ground(layers, grid)):
                span = shapely.multipoints(xy) if exactly else shapely.multipoints(xy).envelope
                found += [images[index] for index in sorted(tree.query(span, "intersects"))]
        return found

    def _by_place(self, paths: list[InputPath]) -> Pairs:
        """A lone file is the survey of all images. Several each serve those that they reach."""
        self._shared.update(paths)
        if len(paths) == 1 and not any(
            path in self._owners for path in self.files if path != paths[0]
        ):
            return dict.fromkeys(self._inputs.pictures, paths)
        pairs = defaultdict(list)
        for path in paths:
            for image in self._reached(self._layers(path)):
                pairs[image].append(path)
        return dict(pairs)

    def filled(self, kind: Pairs, kinds: Sequence[Pairs]) -> Pairs:
        """Give each image that lacks a file of this kind the one that would hold its points."""
        others = [own for own in kinds if own not in _peers(kind, kinds)]
        model, (example, *_) = next(iter(kind.items()))
        result = dict(kind)
        for image in self._inputs.pictures:
            if image not in kind and not any(image in own for own in others):
                name = example.name.replace(model.name.stem, image.name.stem)
                name = name if name != example.name else f"{image.name.stem}{example.suffix}"
                path = example if example in self._shared else example.parent / name
                result[image] = [path]
                self.files.setdefault(path, self.files[example])
        return result
