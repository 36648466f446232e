"""Rectangles of pixels, and ways to cover a scene with them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Box(NamedTuple):
    """Rows top to bottom and columns left to right, the ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, boxes: Iterable["Box"]) -> "Box":
        tops, lefts, bottoms, rights = zip(*boxes, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The box as rasterio takes it."""
        return (self.top, self.bottom), (self.left, self.right)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def shifted(self, rows: int, columns: int) -> "Box":
        return Box(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def clipped(self, other: "Box") -> "Box":
        """Return the part inside `other`, which has no area if they do not meet."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Box(top, left, max(top, bottom), max(left, right))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Return the slices that cut this box from an array that covers `outer`."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def blocks(self, height: int, width: int | None = None) -> Iterator["Box"]:
        """Cut the box into blocks, row by row; the last ones may be smaller."""
        width = width or height
        for top in range(self.top, self.bottom, height):
            for left in range(self.left, self.right, width):
                yield Box(top, left, min(top + height, self.bottom), min(left + width, self.right))

    def squares(self, side: int, count: int) -> list["Box"]:
        """Return up to `count` x `count` squares that are spread evenly over the box."""
        tops, lefts = (
            sorted({max(0, (2 * i + 1) * length // (2 * count) - side // 2) for i in range(count)})
            for length in self.shape
        )
        corners = ((self.top + top, self.left + left) for top in tops for left in lefts)
        return [Box(top, left, top + side, left + side).clipped(self) for top, left in corners]

    def strips(self, pixels: int = 1 << 22) -> Iterator["Box"]:
        """Cut the box into wide blocks of about `pixels`, which suit striped and tiled files."""
        width = min(self.shape[1], max(256, pixels // 256))
        return self.blocks(max(256, pixels // width // 256 * 256), width)


def cached_rows(values_in_a_row: int) -> int:
    """Return how many rows of floats fit a core's cache, for work that passes over them often."""
    return max(1, (1 << 17) // max(1, values_in_a_row))


def starts(length: int, size: int, stride: int) -> list[int]:
    """Return where windows of `size` start to cover `length`; the last one ends at the edge."""
    last = max(0, length - size)
    return [*range(0, last, stride), last]


def grid_tiles(scene: Box, tile: int, overlap: float) -> list[Box]:
    """Slice a scene as the papers do. A tile is cut short only by a scene smaller than it."""
    stride = max(1, round(tile * (1 - overlap)))
    tops, lefts = ([scene[a] + at for at in starts(scene.shape[a], tile, stride)] for a in (0, 1))
    return [Box(t, left, t + tile, left + tile).clipped(scene) for t in tops for left in lefts]
