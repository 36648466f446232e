"""Writing what a predictor makes of one scene."""

from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.inference.predictor import MapBlock, Predictor
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.writer import RasterWriter, map_writer, probabilities_writer
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.support.parallel import ordered_map

Sink = Callable[[Box, np.ndarray], None]


def write_map(
    predictor: Predictor,
    reader: SceneReader,
    blocks: Generator[MapBlock, None, None],
    files: Mapping[str, Path],
    made_by: Mapping[str, Any],
    advance: Callable[[int], None],
    sinks: Mapping[str, Sink],
) -> None:
    """Write each kind of the `blocks` to its file, and give it to its sink, where it has those.

    The files get their names only once all are whole. `advance` is told the pixels that are done.
    """
    metadata, grid = predictor.metadata, reader.native
    if not reader.region.is_whole:  # in columns and rows, for `evaluate`
        made_by = {**made_by, "area": reader.region.outline.wkt}
    with ExitStack() as stack:
        if predictor.grid.margin is not None and not (predictor.crf or "probabilities" in files):
            # Only the margins are read twice, and a row of the file's blocks covers those.
            read = 600 * (reader.image.pixel_bytes + 4 * len(metadata.heights))
            stack.enter_context(single_pass((read + 256 * 4) * grid.width))
        writers: dict[str, RasterWriter] = {}
        if "labels" in files:
            writers["labels"] = map_writer(stack, files["labels"], grid, metadata.table, made_by)
        if "probabilities" in files:
            for_refine = {
                "bands": reader.image.bands,
                "stated_bands": reader.scene.bands,
                "tuned": predictor.tuned,
                "crf_engine": metadata.predict.crf_engine,
            }
            writers["probabilities"] = probabilities_writer(
                stack, files["probabilities"], grid, metadata.table, {**made_by, **for_refine}
            )

        def write(block: MapBlock) -> int:
            if block.kind in writers:
                writers[block.kind].write(block.box, block.values)
            if block.kind in sinks:
                sinks[block.kind](block.box, block.values)
            return block.box.area if block.kind == "labels" else 0

        stack.enter_context(closing(blocks))
        for area in stack.enter_context(closing(ordered_map(write, blocks, 1))):
            advance(area)
        for writer in writers.values():
            writer.finish()
        for writer in reversed(writers.values()):
            writer.publish()
