"""Which scenes show the same ground, by their georeferencing or by their pixels."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from rsseg_tf.datasets.places import Place, moved, overlapping_pairs
from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import collecting_findings, progress
from rsseg_tf.support.parallel import ordered_map, usable_cores

if TYPE_CHECKING:  # with SciPy, which would delay every first output
    from rsseg_tf.datasets.copies import Fingerprint

SIDE = 320  # larger pictures are shrunk to about so many pixels a side
GAP = 64  # of their pixels; smaller patches of nodata do not divide the ground


class _Thumbnail(NamedTuple):
    """Of one part of a scene's region."""

    fingerprint: "Fingerprint"
    to_image: np.ndarray  # (3, 3)


@dataclass(frozen=True)
class Picture:
    """Where a scene lies, and what it looks like."""

    place: Place
    thumbnails: list[_Thumbnail]

    @cached_property
    def outline(self) -> shapely.Geometry:
        """The scene's region without its larger patches of nodata."""
        gaps = [
            _transformed(gap, to_image)
            for own, to_image in self.thumbnails
            if not own.grey.all()
            for shape, _ in features.shapes(own.grey, own.grey == 0)
            if (gap := shapely.geometry.shape(shape)).area >= GAP
        ]
        return self.place.outline - shapely.union_all(gaps) if gaps else self.place.outline


@dataclass(frozen=True)
class Overlap:
    """`transform` takes the first scene's pixels to the second's; by ground, it does so roughly."""

    first: int
    second: int
    transform: np.ndarray
    by_content: bool = False
    error: float = 0.0  # of the transform, in the first's pixels

    def reversed(self) -> "Overlap":
        error = self.error * math.sqrt(abs(np.linalg.det(self.transform)))
        back = np.linalg.inv(self.transform)
        return Overlap(self.second, self.first, back, self.by_content, error)

    def shared(self, pictures: Sequence[Picture]) -> shapely.Geometry:
        """Return what the first scene has in common with the second, in the first's pixels."""
        ours, theirs = pictures[self.first], pictures[self.second]
        if self.by_content:
            outline = _transformed(theirs.outline, np.linalg.inv(self.transform))
        else:
            dense = shapely.segmentize(theirs.outline, max(theirs.place.grid.box.shape) / 32)
            move = partial(moved, source=theirs.place.grid, target=ours.place.grid)
            outline = shapely.transform(dense, move)
        return ours.outline & shapely.make_valid(outline)


def _transformed(shape: shapely.Geometry, transform: np.ndarray) -> shapely.Geometry:
    return shapely.transform(shape, lambda xy: xy @ transform[:2, :2].T + transform[:2, 2])


def picture_scenes(scenes: Sequence[Scene], within_images: bool = False) -> list[Picture]:
    """A scene that cannot be read is passed over, and left to whatever reads it in earnest."""
    if len({scene.image for scene in scenes}) < 2 and not within_images:
        return []
    pictures = []
    with (
        progress("looking for copies", len(scenes)) as advance,
        closing(ordered_map(_picture, scenes, min(4, usable_cores()))) as results,
    ):
        for own in results:
            pictures += [own] if own else []
            advance()
    return pictures


def _picture(scene: Scene) -> Picture | None:
    try:
        with collecting_findings():
            with open_scene(scene) as reader:
                place, parts = Place.seen_by(reader), reader.require_region()
            return Picture(place, [_thumbnail(scene, part) for part in parts])
    except InputError:
        return None


def _thumbnail(scene: Scene, part: Box) -> _Thumbnail:
    """All are shrunk by steps of the keypoints' pyramid, so that their levels have equal scales."""
    from rsseg_tf.datasets.copies import Fingerprint
    from rsseg_tf.datasets.keypoints import STEP

    steps = max(0, math.ceil(math.log(math.sqrt(part.area) / SIDE, STEP)))
    with open_scene(scene, View(shrink=STEP**steps)) as reader:
        box = reader.resampler.covering(part)
        data, valid = reader.read(box)
        down, across = np.divide(reader.native.box.shape, reader.grid.box.shape)
    grey = np.where(valid, data[:3].mean(0, dtype=np.float32), np.float32("nan"))
    to_image = [[across, 0, across * box.left], [0, down, down * box.top], [0, 0, 1]]
    return _Thumbnail(Fingerprint.of(grey), np.array(to_image))


def find_overlaps(
    pictures: Sequence[Picture], groups: Sequence[object], within_images: bool = False
) -> list[Overlap]:
    """Return the overlaps between images of different `groups`. Those that only touch have none.

    With `within_images`, so are those between parts of one image.
    """
    from rsseg_tf.datasets.copies import find_copies

    def are_apart(a: int, b: int) -> bool:
        images = (pictures[index].place.scene.image for index in (a, b))
        return groups[a] != groups[b] and len(set(images)) > 1

    by_ground = {
        (a, b): Overlap(a, b, _affine_between(pictures[a].place, pictures[b].place))
        for a, b in overlapping_pairs([own.place for own in pictures])
        if are_apart(a, b) or (within_images and groups[a] != groups[b])
    }
    found = [own for own in by_ground.values() if is_wider(own.shared(pictures), 0.25)]
    owners = [index for index, own in enumerate(pictures) for _ in own.thumbnails]
    thumbnails = [thumbnail for own in pictures for thumbnail in own.thumbnails]
    for copy in find_copies([own.fingerprint for own in thumbnails], [groups[i] for i in owners]):
        if not are_apart(a := owners[copy.first], b := owners[copy.second]):
            continue
        ours, theirs = thumbnails[copy.first].to_image, thumbnails[copy.second].to_image
        overlap = Overlap(a, b, theirs @ copy.transform @ np.linalg.inv(ours), True)
        grain = ours[0, 0] * max(1, abs(np.linalg.det(copy.transform)) ** -0.5)
        if grain > 1 or (overlap.transform % 1).any():
            overlap = replace(overlap, error=grain)
        shared, known = overlap.shared(pictures), by_ground.get((a, b))
        if not is_wider(shared, overlap.error + 0.25):
            continue
        if known is not None:  # then it is news only if the pixels belie the georeferencing
            back = _transformed(shared, np.linalg.inv(overlap.transform) @ known.transform)
            drift = shapely.get_coordinates(back) - shapely.get_coordinates(shared)
            if np.abs(drift).max() <= overlap.error + 1:
                continue
        found.append(overlap)
    return found


def is_wider(shape: shapely.Geometry, margin: float) -> bool:
    return not shape.buffer(-margin, join_style="mitre").is_empty


def _affine_between(first: Place, second: Place) -> np.ndarray:
    corners = np.array([(0, 0, 1), (first.grid.width, 0, 1), (0, first.grid.height, 1)], float)
    there = np.column_stack([moved(corners[:, :2], first.grid, second.grid), np.ones(3)])
    return np.linalg.solve(corners, there).T


def layout(count: int, overlaps: Sequence[Overlap]) -> list[Affine]:
    """Return the transform of each scene's pixels to those of the first that it is linked with."""
    links: list[list[Overlap]] = [[] for _ in range(count)]
    for own in sorted(overlaps, key=lambda own: not own.by_content):
        links[own.second].append(own)
        links[own.first].append(own.reversed())
    placed: dict[int, np.ndarray] = {}
    for first in range(count):
        waiting = [] if first in placed else [first]
        placed.setdefault(first, np.eye(3))
        for index in waiting:  # which grows
            for link in links[index]:
                if link.first not in placed:
                    placed[link.first] = placed[index] @ link.transform
                    waiting.append(link.first)
    return [Affine(*placed[index][:2].ravel()) for index in range(count)]
