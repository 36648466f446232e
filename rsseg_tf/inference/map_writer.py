"""Writing what a predictor makes of one scene."""

from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.inference.predictor import Piece, Predictor
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.maps.drafts import RasterDraft, map_draft, probabilities_draft
from rsseg_tf.raster.reading.files import single_pass
from rsseg_tf.support.parallel import ordered_map

Sink = Callable[[Box, np.ndarray], None]


def write_map(
    predictor: Predictor,
    reader: SceneReader,
    pieces: Generator[Piece, None, None],
    files: Mapping[str, Path],
    made_by: Mapping[str, Any],
    advance: Callable[[int], None],
    sinks: Mapping[str, Sink],
) -> None:
    """Write each kind of the `pieces` to its file, and give it to its sink, where it has those.

    The files get their names only once all are whole. `advance` is told the pixels that are done.
    """
    card, grid = predictor.card, reader.native
    with ExitStack() as stack:
        if predictor.grid.margin is not None and not (predictor.crf or "probabilities" in files):
            # Only the margins are read twice, and a row of the file's blocks covers those.
            read = 600 * (reader.image.pixel_bytes + 4 * len(card.heights))
            stack.enter_context(single_pass((read + 256 * 4) * grid.width))
        drafts: dict[str, RasterDraft] = {}
        if "labels" in files:
            drafts["labels"] = map_draft(stack, files["labels"], grid, card.table, made_by)
        if "probabilities" in files:
            for_refine = {
                "bands": reader.image.bands,
                "stated_bands": reader.scene.bands,
                "tuned": predictor.tuned,
                "crf_engine": card.predict.crf_engine,
            }
            drafts["probabilities"] = probabilities_draft(
                stack, files["probabilities"], grid, card.table, {**made_by, **for_refine}
            )

        def write(piece: Piece) -> int:
            if piece.kind in drafts:
                drafts[piece.kind].write(piece.box, piece.values)
            if piece.kind in sinks:
                sinks[piece.kind](piece.box, piece.values)
            return piece.box.area if piece.kind == "labels" else 0

        stack.enter_context(closing(pieces))
        for area in stack.enter_context(closing(ordered_map(write, pieces, 1))):
            advance(area)
        for draft in drafts.values():
            draft.finish()
        for draft in reversed(drafts.values()):
            draft.publish()
