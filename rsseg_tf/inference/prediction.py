"""`predict`: from scenes to maps."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.console import note, progress
from rsseg_tf.datasets.dataset import Dataset, is_dataset, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.jobs import Job, image_scenes, names_a_file, plan_jobs
from rsseg_tf.inference.mapper import Mapper, Piece
from rsseg_tf.outputs import StrPath, as_path, check_output
from rsseg_tf.parallel import ordered_map
from rsseg_tf.raster.maps import map_draft, probabilities_draft, signature_of
from rsseg_tf.raster.scene import ArrayPixels

Pieces = Callable[[Job], Generator[Piece, None, None]]


def predict(
    model: StrPath,
    image: StrPath | Sequence[StrPath] | Dataset | np.ndarray,
    out: StrPath | None = None,
    *,
    split: str | None = None,
    split_set: str | None = None,
    ndsm: StrPath | np.ndarray | None = None,
    dsm: StrPath | np.ndarray | None = None,
    probabilities: StrPath | bool | None = None,
    window: int | None = None,
    overlap: float | None = None,
    tta: bool | None = None,
    refine: str | None = None,
    crf: Mapping[str, Any] | None = None,
    engine: str = "auto",
    scheduler: str | None = None,
    block: int = 4096,
    overwrite: bool = False,
) -> Any:
    """Map an image, several images, a dataset's split (by default "test"), or an array.

    Returns the map's path if `out` names a file, and the list of maps if it names a folder. In a
    folder, maps that this model and these settings made already are skipped.

    An array (H, W, bands) gives (H, W) labels, or with `probabilities=True` the pair of labels
    and (H, W, classes) probabilities. Its heights are arrays too, or its last channels.

    `crf` overrides CRF settings. `scheduler` is the address of a Dask scheduler, whose workers
    each map `block` x `block` pixels at a time.
    """
    sources = list(image) if isinstance(image, list | tuple) else [image]
    dataset = None
    if any(map(is_dataset, sources)):
        if len(sources) > 1 or dsm is not None or ndsm is not None:
            raise InputError("a dataset file comes alone, and names its own heights")
        dataset = load_dataset(sources[0], split_set)  # type: ignore[arg-type]
    elif split or split_set:
        raise InputError("--split goes with a dataset file")
    mapper = Mapper.load(
        model, engine=engine, window=window, overlap=overlap, tta=tta, refine=refine, crf=crf,
        bands=dataset.bands if dataset else None,
    )  # fmt: skip
    if isinstance(image, np.ndarray):
        if out is not None or not isinstance(probabilities, bool | None):
            raise InputError(
                "an array has no place on the ground, so its result is returned, not written"
            )
        return _predict_array(mapper, image, {"dsm": dsm, "ndsm": ndsm}, bool(probabilities))
    if (
        out is None
        or probabilities is True
        or isinstance(dsm, np.ndarray)
        or isinstance(ndsm, np.ndarray)
    ):
        raise InputError(
            "with image files, `out` is needed, and heights and probabilities are paths"
        )
    if dataset:
        scenes = dataset.split(split or "test")
    else:
        heights = [as_path(path).absolute() if path else None for path in (dsm, ndsm)]
        scenes = image_scenes([as_path(path) for path in sources], *heights)  # type: ignore[arg-type]
    target = as_path(out)
    jobs = plan_jobs(scenes, target, as_path(probabilities) if probabilities else None)
    _run(mapper, jobs, not names_a_file(target), overwrite, scheduler, block)
    return target if names_a_file(target) else [job.map for job in jobs]


def _run(
    mapper: Mapper, jobs: list[Job], batch: bool, overwrite: bool, scheduler: str | None, block: int
) -> None:
    """Do the jobs. One bad scene does not stop the others; all are reported at the end."""
    problems, todo, grids = [], [], []
    for job in jobs:
        try:
            if batch and not overwrite and _is_done(mapper, job):
                continue
            for path in job.outputs:
                check_output(
                    path,
                    [*job.scene.files, mapper.model],
                    overwrite or (batch and _made(mapper, job, path)),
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
        if scheduler and todo:
            from rsseg_tf.inference.cluster import ClusterMapper

            work = [(job, grid.box) for job, grid in zip(todo, grids, strict=True)]
            pieces = ClusterMapper(stack, scheduler, mapper, work, block).pieces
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


def _predict_array(
    mapper: Mapper, image: np.ndarray, heights: Mapping[str, Any], keep: bool
) -> Any:
    card, image = (
        mapper.card,
        np.ma.atleast_3d(image) if np.ma.isMaskedArray(image) else np.atleast_3d(image),
    )
    given = [heights[name] for name in card.height_names if heights[name] is not None]
    bands = image.shape[-1] - (0 if given else len(card.heights))
    layout = next((n for n in (card.dataset_bands, card.band_names) if len(n) == bands), None)
    fits = all(np.shape(height) == image.shape[:2] for height in given)
    if image.ndim != 3 or layout is None or not fits or len(given) not in (0, len(card.heights)):
        names = listing([channel.name for channel in card.channels], 20)
        raise InputError(f"the model takes an array (H, W, channels) of {names}; got {image.shape}")
    guide = ArrayPixels(image[..., :bands])
    picks = [layout.index(name) for name in card.band_names]
    pixels = ArrayPixels(
        image[..., :bands], picks, given or list(np.moveaxis(image[..., bands:], -1, 0))
    )
    mapper.warn_if_unfamiliar(pixels, "the array")
    labels = np.empty(image.shape[:2], np.uint8)
    probabilities = np.empty((*labels.shape, len(card.table) * keep), np.float32)
    for box, values in mapper.map_region(pixels, guide, pixels.grid.box, keep):
        if values.ndim == 2:
            labels[box.slices] = values
        else:
            probabilities[box.slices] = np.moveaxis(values, 0, -1)
    return (labels, probabilities) if keep else labels
