"""Writing the objects of a round, and the proposals to answer next."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rsseg_tf.outlining.overlaps import Found
from rsseg_tf.outlining.ranking import LEAST_CONFIDENCE
from rsseg_tf.outlining.search import Cell, middles, sweep
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.legends import polygon_style
from rsseg_tf.support.console import note
from rsseg_tf.teaching.objects.session import ObjectFit, most_doubtful
from rsseg_tf.teaching.result_files import OBJECTS, QUESTIONS
from rsseg_tf.vector.polygons.feature_file import FeatureFile
from rsseg_tf.vector.writing.layer_file import write_layer


def cells_around(fit: ObjectFit, regions: Sequence[Box]) -> list[Cell]:
    """Return the cells that hold the middle of a region, or of one of the user's outlines."""
    points = [((box.left + box.right) / 2, (box.top + box.bottom) / 2) for box in regions]
    points += map(tuple, middles(fit.given.shapes).tolist())
    return sorted({cell for x, y in points for cell in fit.finder.cells((x, y, x, y))})


def write_objects(
    folder: Path,
    fit: ObjectFit,
    cells: Sequence[Cell],
    scene: str,
    questions: int,
    go_on: Callable[[], None],
) -> dict[str, int]:
    """Write the user's objects and those of `cells`. Return their count by class."""
    table, grid = fit.metadata.table, fit.finder.outliner.pyramid.native
    kinds, doubtful, overruled = sorted(fit.finder.rankers), Found.joined([]), 0

    def objects_of(cell: Cell) -> Found:
        go_on()
        return fit.objects_of(cell)

    with ExitStack() as stack:
        fields = {"confidence": float, "scene": object}
        file = FeatureFile(stack, folder / OBJECTS, table, kinds, fields)
        file.use(grid, scene)

        def write(found: Found) -> None:
            scenes = np.full(len(found.ids), scene, object)
            file.write(found.shapes, found.classes, [found.confidence, scenes])

        write(fit.given)
        for found in map(fit.unrejected, sweep(cells, objects_of)):
            is_open, is_sure = ~fit.overruled(found), found.confidence >= LEAST_CONFIDENCE
            write(found.only(is_open & is_sure))
            overruled += int(np.sum(is_sure & ~is_open))
            doubtful = most_doubtful(Found.joined([doubtful, found.only(is_open)]), questions)
        file.publish()
    if overruled:
        note(f"{overruled:,} found in finished areas are not accepted, and count as background")
    columns = {
        "rank": np.arange(1, len(doubtful.ids) + 1, dtype=np.int32),
        "class": np.array(table.names, object)[doubtful.classes],
        "confidence": doubtful.confidence,
    }
    style = polygon_style(table, kinds, "class")
    write_layer(folder / QUESTIONS, grid, doubtful.shapes, columns, style, "Polygon")
    return {table.names[kind]: int(file.counts[kind]) for kind in kinds}
