"""Images that adjoin or overlap, and the objects that cross their borders."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rsseg_tf.datasets.places import Place, footprint
from rsseg_tf.errors import listing
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid, reprojected
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding

SAME_GROUND = 0.9  # of the smaller image; such a pair is two dates or products, and no two tiles
REACH = 0.75  # pixels by which images may lie apart and still adjoin
SAME_OBJECT = 0.5  # of the smaller piece, on the ground that both images show


class Piece(NamedTuple):
    """An object as one image shows it, in the pixels of its group."""

    shape: shapely.Polygon
    class_index: int
    confidence: float
    smallest: float  # the least area of a whole object
    scenes: tuple[str, ...]


@dataclass(eq=False)
class _Object:
    pieces: list[Piece] = field(default_factory=list)
    awaited: set[str] = field(default_factory=set)  # the images to come that may show more of it


def _grown(shapes: np.ndarray | shapely.Geometry, pixels: float = REACH) -> np.ndarray:
    return shapely.buffer(shapes, pixels, join_style="mitre")


def _moved(shapes: np.ndarray | shapely.Geometry, source: Grid, target: Grid) -> np.ndarray:
    def move(points: np.ndarray) -> np.ndarray:
        ground = reprojected(source.to_ground(points), source.ground_crs, target.ground_crs)
        return target.to_pixels(ground).round(4)  # so that tiles of one grid meet exactly

    return shapely.transform(shapes, move)


class TileGroup:
    """Images that hang together, on one `grid`.

    Only the objects on a border with an image that is still to come are held in memory.
    """

    def __init__(self, places: Sequence[Place]) -> None:
        self.grid = first = places[0].grid
        self.to_come = {own.scene.id for own in places}
        self._ids, self._zones = [own.scene.id for own in places], np.empty(0, object)
        if len(places) > 1:
            outlines = [_moved(own.outline, own.grid, first) for own in places]
            west, north, east, south = shapely.total_bounds(outlines)
            box = Box(*map(int, (*np.floor([north, west]), *np.ceil([south, east]))))
            (height, width), transform = box.shape, first.transform_of(box)
            self.grid = replace(first, height=height, width=width, transform=transform)
            self._zones = _grown([_moved(own.outline, own.grid, self.grid) for own in places])
        self._tree, self._zone_of = (
            shapely.STRtree(self._zones),
            dict(zip(self._ids, self._zones, strict=False)),
        )
        self._waiting = defaultdict[str, list[Piece]](list)  # by the image that they reach
        self._objects: dict[Piece, _Object] = {}
        self._arrived: list[Piece] = []

    def on_grid(self, shapes: np.ndarray, grid: Grid) -> np.ndarray:
        """Return shapes, which are in the pixels of one of the images, in those of the group."""
        return _moved(shapes, grid, self.grid) if len(self._zones) else shapes

    def add(self, scene: str, pieces: Sequence[Piece]) -> list[Piece]:
        """Take some pieces of an image, and return those that reach no other: they are whole."""
        shapes, reached = np.array([own.shape for own in pieces], object), defaultdict(set)
        for number, tile in self._tree.query(shapes, "intersects").T:
            if self._ids[tile] != scene:
                reached[number].add(self._ids[tile])
        for number, others in reached.items():
            self._arrived.append(piece := pieces[number])
            self._objects[piece] = _Object([piece], others & self.to_come)
            for other in others & self.to_come:
                self._waiting[other].append(piece)
        return [own for number, own in enumerate(pieces) if number not in reached]

    def finish(self, scene: str) -> list[Piece]:
        """End an image, and return the objects on borders that are now whole."""
        arrived, waiting, self._arrived = self._arrived, self._waiting.pop(scene, []), []
        self.to_come.remove(scene)
        for other in dict.fromkeys(own.scenes for own in waiting):
            shared = self._zone_of[scene] & self._zone_of[other[0]]
            for pair in _matches(arrived, [own for own in waiting if own.scenes == other], shared):
                self._join(*(self._objects[piece] for piece in pair))
        whole = []
        for own in dict.fromkeys(self._objects[piece] for piece in waiting + arrived):
            if own.awaited.isdisjoint(self.to_come):
                whole += _joined(own.pieces)
                for piece in own.pieces:
                    del self._objects[piece]
        return whole

    def _join(self, gone: _Object, kept: _Object) -> None:
        if gone is not kept:
            kept.pieces += gone.pieces
            kept.awaited |= gone.awaited
            self._objects |= dict.fromkeys(gone.pieces, kept)


def _matches(
    ours: Sequence[Piece], theirs: Sequence[Piece], shared: shapely.Geometry
) -> Iterator[tuple[Piece, Piece]]:
    """Pair each piece with the one that has most of it in the other image.

    `shared` is the ground within reach of both. Of images that only adjoin, that is a narrow
    strip, into which their pieces are grown.
    """
    overlap = not _grown(shared, -2).is_empty
    shared, reach = (_grown(shared, -REACH), 0) if overlap else (shared, REACH)
    ours, theirs = (
        [own for own in side if shared.intersects(own.shape)] for side in (ours, theirs)
    )
    left, right = (
        shapely.intersection(_grown(np.array([own.shape for own in side], object), reach), shared)
        for side in (ours, theirs)
    )
    first, second = shapely.STRtree(right).query(left, "intersects")
    common = shapely.area(shapely.intersection(left[first], right[second]))
    least = SAME_OBJECT * np.minimum(shapely.area(left[first]), shapely.area(right[second]))
    paired = set[Piece]()
    for at in np.argsort(-common, kind="stable"):
        pair = ours[first[at]], theirs[second[at]]
        is_alike = common[at] > least[at] and pair[0].class_index == pair[1].class_index
        if is_alike and not paired.issuperset(pair):
            paired.update(pair)
            yield pair


def _joined(pieces: Sequence[Piece]) -> list[Piece]:
    if len(pieces) == 1:
        return list(pieces)
    shape = shapely.union_all(shapes := [own.shape for own in pieces])
    if shapely.get_num_geometries(shape) > 1:  # the images lie a fraction of a pixel apart
        shape = shapely.union(shape, _grown(_grown(shape), -REACH))
    confidence = np.average([own.confidence for own in pieces], weights=shapely.area(shapes))
    scenes = tuple(sorted({scene for own in pieces for scene in own.scenes}))
    whole = pieces[0]._replace(confidence=float(confidence), scenes=scenes)
    return [whole._replace(shape=part) for part in shapely.get_parts(shape.simplify(0))]


def tile_groups(places: Sequence[Place]) -> dict[str, TileGroup]:
    """Return each scene's group. Images of the same ground stay apart, with their own objects."""
    near, own = (
        np.array(
            [footprint(p.grid, _grown(p.outline, by)) if p.grid.placed else None for p in places],
            object,
        )
        for by in (REACH, 0)
    )
    first, second = shapely.STRtree(near).query(near, "intersects")
    smaller = np.minimum(shapely.area(own[first]), shapely.area(own[second]))
    common = shapely.area(shapely.intersection(own[first], own[second]))
    repeated = set(first[(first != second) & (common >= SAME_GROUND * smaller)])
    adjoining = set(first[(first != second) & (common < SAME_GROUND * smaller)])
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(places),) * 2)
    members = defaultdict[int, list[int]](list)
    for index, number in enumerate(connected_components(graph, directed=False)[1]):
        members[number].append(index)
    groups: list[Iterable[int]] = []
    for indices in members.values():
        twice = [places[index].scene.id for index in indices if index in repeated]
        groups += [[index] for index in indices] if twice else [indices]
        if twice and adjoining.intersection(indices):
            remark = (
                f"{listing(twice, 3)} show the same ground and adjoin other images, so objects on "
                "the borders cannot be joined and would be counted twice; map one date at a time"
            )
            note(Finding("adjoining-tiles", remark, twice))
    made = [TileGroup([places[index] for index in indices]) for indices in groups]
    return {scene: group for group in made for scene in group.to_come}
