"""One of SAM's masks, at its own low resolution, and its outline."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from skimage.measure import find_contours

from rsseg_tf.outlining.embeddings import EmbeddedWindow
from rsseg_tf.outlining.network import SIDE, STRIDE, Sam
from rsseg_tf.outlining.prompts import Bounds, Point, Prompt
from rsseg_tf.outlining.windows import Window
from rsseg_tf.raster.grids.boxes import Box

SMALLEST_HOLE = 0.05  # of the area around it
TOLERANCE = 0.5  # of a window's pixels, by which an outline is simplified


@dataclass(frozen=True, eq=False)
class Mask:
    """Areas and coordinates are in the image's own pixels."""

    window: Window
    index: int  # 0 is for a prompt that leaves no doubt, and 1 to 3 are SAM's alternatives
    score: float  # the IoU that SAM expects
    box: Box  # of its cells, among the window's
    logits: np.ndarray  # of that box and one more cell on each side

    @classmethod
    def of(cls, window: Window, index: int, score: float, logits: np.ndarray) -> "Mask | None":
        """`logits` are those of the part of the window that is on the image."""
        inside = logits > 0
        rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
        if not len(rows):
            return None
        box = Box(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)
        rows, columns = (np.arange(*ends) for ends in box.grown(1).window)
        around = logits.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
        return cls(window, index, score, box, around.astype(np.float16))

    @cached_property
    def cells(self) -> np.ndarray:
        return self.logits[1:-1, 1:-1] > 0

    @property
    def origin(self) -> tuple[int, int]:
        return self.box.top, self.box.left

    @property
    def cell(self) -> float:
        """The side of a cell."""
        return STRIDE * (self.window.scale[0] * self.window.scale[1]) ** 0.5

    @cached_property
    def area(self) -> float:
        return np.count_nonzero(self.cells) * self.cell**2

    @cached_property
    def bounds(self) -> Bounds:
        corners = self.window.to_image(np.reshape(self.box, (2, 2))[:, ::-1] * STRIDE)
        left, top, right, bottom = np.minimum(corners, self.window.bounds[2:]).ravel().tolist()
        return left, top, right, bottom

    @property
    def is_cut(self) -> bool:
        """Whether it reaches a border of the window beyond which the image goes on."""
        return self.window.margin(self.bounds) < STRIDE / 2

    def centres(self) -> np.ndarray:
        """Return the (N, 2) columns and rows of its cells."""
        return self.window.to_image((np.argwhere(self.cells) + self.origin + 0.5)[:, ::-1] * STRIDE)

    def holds(self, point: Point) -> bool:
        row, column = self.window.to_window(np.array(point))[::-1] // STRIDE - self.origin
        rows, columns = self.box.shape
        return 0 <= row < rows and 0 <= column < columns and bool(self.cells[int(row), int(column)])

    def shape(self) -> shapely.Geometry:
        """Return where the interpolated logits are positive, without small holes."""
        rings = find_contours(np.pad(self.logits.astype(float), 1, constant_values=-1), 1e-6)
        corner = np.subtract(self.origin, 1.5)
        lines = [shapely.linestrings((ring + corner)[:, ::-1] * STRIDE) for ring in rings]
        parts = shapely.get_parts(shapely.build_area(shapely.multilinestrings(lines)))
        filled = shapely.union_all(shapely.make_valid([_filled(part) for part in parts]))
        return shapely.transform(shapely.simplify(filled, TOLERANCE), self.window.to_image)


def decoded(
    sam: Sam,
    window: Window,
    embedded: EmbeddedWindow,
    prompts: Sequence[Prompt],
    earlier: np.ndarray | None = None,
) -> tuple[list[list[Mask]], np.ndarray]:
    """Return each prompt's masks that are not empty, and the whole logits of all.

    The prompts have equally many points. `earlier` are the logits of a mask that they correct.
    """
    found: list[list[Mask]] = [[] for _ in prompts]
    if embedded.embedding is None:
        return found, np.empty(0)
    points, labels = map(np.stack, zip(*(own.labelled() for own in prompts), strict=True))
    logits, scores, _ = sam.decode(embedded.embedding, window.to_window(points), labels, earlier)
    if not embedded.valid.all():
        has_data = embedded.valid.reshape(SIDE // STRIDE, STRIDE, -1, STRIDE).any((1, 3))
        logits = np.where(has_data, logits, -np.abs(logits))
    rows, columns = (-(-side // STRIDE) for side in window.box.shape)
    for at in np.ndindex(scores.shape):
        if mask := Mask.of(window, at[1], float(scores[at]), logits[at][:rows, :columns]):
            found[at[0]].append(mask)
    return found, logits


def _filled(polygon: shapely.Polygon) -> shapely.Polygon:
    least = SMALLEST_HOLE * shapely.Polygon(polygon.exterior).area
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area >= least]
    return shapely.Polygon(polygon.exterior, holes)
