"""Doing a list of jobs: skipping what is done, writing each map, and reporting what failed."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.inference.jobs import Job
from rsseg_tf.inference.mapper import Mapper, Piece
from rsseg_tf.inference.settings import PredictSettings
from rsseg_tf.raster.maps import map_draft, probabilities_draft, signature_of
from rsseg_tf.support.console import note, progress
from rsseg_tf.support.outputs import check_output
from rsseg_tf.support.parallel import ordered_map

Pieces = Callable[[Job], Generator[Piece, None, None]]


def run_jobs(mapper: Mapper, jobs: list[Job], batch: bool, settings: PredictSettings) -> None:
    """Do the jobs. One bad scene does not stop the others; all are reported at the end."""
    problems, todo, grids = [], [], []
    for job in jobs:
        try:
            if batch and not settings.overwrite and _is_done(mapper, job):
                continue
            for path in job.outputs:
                check_output(
                    path,
                    [*job.scene.files, mapper.model],
                    settings.overwrite or (batch and _made(mapper, job, path)),
                )
            with ExitStack() as stack:
                grids.append(mapper.open(stack, job.scene).grid)
            todo.append(job)
        except InputError as error:
            problems.append(str(error))
    if skipped := len(jobs) - len(todo) - len(problems):
        note(f"skipping {skipped} scene(s) already mapped by this model with these settings")
    with ExitStack() as stack:
        pieces: Pieces = lambda job: mapper.map_scene(  # noqa: E731
            job.scene, None, job.probabilities is not None
        )
        if settings.scheduler and todo:
            from rsseg_tf.inference.cluster import ClusterMapper

            work = [(job, grid.box) for job, grid in zip(todo, grids, strict=True)]
            pieces = ClusterMapper(stack, settings.scheduler, mapper, work, settings.block).pieces
        elif todo:
            mapper.sliding_window()  # a model that does not load is no fault of one scene
        with progress("predicting", sum(grid.box.area for grid in grids)) as advance:
            for job in todo:
                try:
                    _write(mapper, job, pieces, advance)
                except InputError as error:
                    problems.append(str(error))
    if problems:
        summary = (
            [f"{len(problems)} of {len(jobs)} scenes were not mapped:"] if len(jobs) > 1 else []
        )
        raise InputError("\n".join(summary + problems))


def _made(mapper: Mapper, job: Job, path: Path) -> bool:
    return path.is_file() and signature_of(path) == mapper.signature(job.scene)


def _is_done(mapper: Mapper, job: Job) -> bool:
    return all(_made(mapper, job, path) for path in job.outputs)


def _write(mapper: Mapper, job: Job, pieces: Pieces, advance: Callable[..., None]) -> None:
    card, made_by = mapper.card, {"signature": mapper.signature(job.scene)}
    with ExitStack() as stack:
        pixels = mapper.open(stack, job.scene)
        mapper.warn_if_unfamiliar(pixels, job.scene.image[0])
        drafts = [map_draft(stack, job.map, pixels.grid, card.table, made_by)]
        if job.probabilities:
            for_refine = {
                "bands": pixels.image.bands,
                "tuned": mapper.tuned,
                "crf_engine": card.predict.crf_engine,
            }
            drafts.append(
                probabilities_draft(
                    stack, job.probabilities, pixels.grid, card.table, made_by | for_refine
                )
            )

        def write(piece: Piece) -> int:
            is_labels = piece.values.ndim == 2
            drafts[0 if is_labels else 1].write(*piece)
            return piece.box.area * is_labels

        for area in ordered_map(write, stack.enter_context(closing(pieces(job))), 1):
            advance(area, job.scene.id)
        for draft in drafts:
            draft.finish()
        for draft in reversed(drafts):
            draft.publish()
