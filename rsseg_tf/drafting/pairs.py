"""Pairing images with labels: by place where both have one, and otherwise by name."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import shapely

from rsseg_tf.datasets.image_files import (
    ImageFiles,
    group_bands,
    is_image,
    with_dates,
    with_heights,
)
from rsseg_tf.datasets.places import Place, footprint
from rsseg_tf.drafting.file_search import (
    find_files,
    is_label_or_table,
    is_table,
    masks_beside,
    refuse_other_labels,
)
from rsseg_tf.drafting.name_pairs import (
    LABEL_WORDS,
    Pairs,
    masks_by_class,
    name_words,
    pairs_by_annotations,
    pairs_by_name,
    with_empty_yolo,
    without_sheets,
)
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.grids.grid import GDAL_ERRORS, LON_LAT, Grid, reprojected, unwrapped
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note, tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath, pure_path
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.layers import Layer, holds_shapes, layer_names
from rsseg_tf.vector.shapes.other_tools import refuse_other_tools

SAME_GROUND = 0.98  # of the union of two footprints


def without(paths: list[InputPath], others: Iterable[InputPath]) -> list[InputPath]:
    excluded = set(others)
    return [path for path in paths if path not in excluded]


@dataclass(frozen=True)
class Inputs:
    """The images and the label files below what the user gave for each."""

    images: InputPath
    labels: InputPath
    pictures: list[ImageFiles]
    truths: list[InputPath]
    tables: list[InputPath]  # beside other labels, where they count only as points


def find_inputs(images: InputPath, labels: InputPath, others: Sequence[InputPath] = ()) -> Inputs:
    """`others` are files that are neither."""
    files = find_files(images, is_image, "raster")
    refuse_other_tools(labels)
    truths = find_files(labels, is_label_or_table, "label")
    truths = [path for path in truths if path == labels or path not in others]
    if images == labels:
        twins = masks_beside(files)
        truths = [
            p
            for p in truths
            if p in twins or LABEL_WORDS & set(name_words(p, labels)) or holds_shapes(p)
        ]
    elif pure_path(labels) in pure_path(images).parents:
        truths = without(truths, files)
    tables = list(filter(is_table, truths)) if not all(map(is_table, truths)) else []
    truths = without(truths, tables)
    files = [path for path in without(files, truths) if path.parent.name != "SegmentationObject"]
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
                "holds two dates of each place, which become the bands of one image; "
                "if not, give each date's folder by itself",
                file=images,
            )
        )
    if heights := [path.name for own in pictures for path in (own.dsm, own.ndsm) if path]:
        note(Finding("layout", f"by their names, these are taken for heights: {listing(heights)}"))
    return Inputs(images, labels, pictures, truths, tables)


def pair_labels(inputs: Inputs) -> Pairs:
    """Return each image's label files."""
    images, labels, pictures, truths = inputs.images, inputs.labels, inputs.pictures, inputs.truths
    if len({holds_shapes(path) for path in truths}) > 1:
        raise InputError(
            f"{labels}: mixes rasters and shapes; give a folder of one kind, or pass --objects if "
            "the shapes are points to count"
        )
    named = pairs_by_name(pictures, images, truths, labels)
    if truths and all(map(read_annotation_file, truths)):
        pairs = with_empty_yolo(pairs_by_annotations(pictures, truths, named), pictures, truths)
    elif masks := masks_by_class(pictures, images, truths, labels):
        pairs = masks
    elif len(truths) == 1 and (len(pictures) == 1 or holds_shapes(truths[0])):
        pairs = dict.fromkeys(pictures, truths)
    else:
        pairs = _by_place(pictures, truths, named)
    if not pairs:
        refuse_other_labels(labels)
        raise InputError(
            f"no image in {images} ({listing((p.paths[0].name for p in pictures), 3)}) shares its "
            f"place or its name with a label in {labels} ({listing((p.name for p in truths), 3)})"
        )
    return pairs


def without_leftovers(pairs: Pairs, inputs: Inputs, are_points: bool = False) -> Pairs:
    """Leave out the images that also come as chips, and tell of all that is not used."""
    pictures, truths = inputs.pictures, inputs.truths
    used = {path for paths in pairs.values() for path in paths}
    chips = without_sheets(pairs)
    bare = [image.paths[0].name for image in pictures if image not in pairs]
    way = ". If they have no object, pass --missing-is-empty" if are_points else ""
    for kind, left, more in (
        ("image(s) without one label", bare, way),
        ("label(s) without one image", [path.name for path in truths if path not in used], ""),
        (
            "image(s) that also come as chips",
            [i.paths[0].name for i in pairs if i not in chips],
            "",
        ),
    ):
        if left:
            note(Finding("unused-input", f"{len(left)} {kind}, left out: {listing(left)}{more}"))
    return chips


def _extent(path: InputPath) -> shapely.Geometry | None:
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


def _by_place(pictures: list[ImageFiles], truths: list[InputPath], named: Pairs) -> Pairs:
    if not truths:
        return {}
    with tracking("locating labels", truths) as paths:
        extents = np.array([_extent(path) for path in paths], object)
    if shapely.is_missing(extents).all():
        return {image: named[image] for image in pictures if image in named}
    tree, number = shapely.STRtree(extents), {path: index for index, path in enumerate(truths)}
    are_shapes, pairs = holds_shapes(truths[0]), {}
    name_holders = {paths[0] for paths in named.values()}
    with tracking("locating images", pictures) as images:
        places = [Place.of(Scene("", image.paths)) for image in images]
    for image, place in zip(pictures, places, strict=True):
        by_name = named.get(image, [])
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
            has_own_label = same or (are_shapes and name_holders >= set(found))
            if by_name and by_name[0] in found and has_own_label:
                found = by_name
            elif len(same) > 1 and not are_shapes:
                found = []
        if found:
            pairs[image] = found
    return pairs
