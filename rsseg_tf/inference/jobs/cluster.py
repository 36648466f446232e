"""Spreading scenes, and the blocks of a large one, over a Dask cluster."""

from collections import Counter, deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any
from uuid import uuid4

from rsseg_tf.crf.blocks import block_side
from rsseg_tf.errors import InputError, RunError, first_line, listing
from rsseg_tf.inference.jobs.job import Job
from rsseg_tf.inference.mapper import Mapper, Piece
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.console import note
from rsseg_tf.support.memory import GIB

CONNECT_SECONDS = 15
TASK_GIB = 4
WORKER = "dask worker ADDRESS --nworkers 1 --nthreads 1 --memory-limit 0.9"


def small_workers(workers: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Warn of workers that are likely to be killed, or to fight over their machine's cores."""
    lines, tasks = [], Counter[str]()
    for worker in workers.values():
        tasks[worker["host"]] += worker["nthreads"]
    limits = [
        w["memory_limit"] / w["nthreads"] / GIB for w in workers.values() if w["memory_limit"]
    ]
    if small := [limit for limit in limits if limit < TASK_GIB]:
        lines.append(
            f"{len(small)} worker(s) have as little as {min(small):.1f} GiB for a task, which can "
            f"take {TASK_GIB} GiB"
        )
    if crowded := [host for host, count in tasks.items() if count > 1]:
        lines.append(
            f"{listing(crowded)} would run several tasks at once, though one task uses all cores "
            "and GPUs"
        )
    return [f"warning: {line}; start one worker a machine with `{WORKER}`" for line in lines]


def map_block(mapper: Mapper, job: Job, box: Box) -> list[Piece]:
    """Run on a worker, which must see the model and the scene under the same paths."""
    try:
        # One map would mix two precisions, under a tag that names one.
        if mapper.precision != "float32" and mapper.running().is_stand_in:
            raise RunError(
                f"{mapper.model}: a worker cannot run it in {mapper.precision}, and its log says "
                "why; add --precision float32"
            )
        return list(mapper.map_scene(job.scene, [box], job.probabilities is not None))
    except (InputError, RunError) as error:
        failure = type(error)(str(error))
    raise failure  # without GDAL's errors behind it, which cannot travel to the client


class ClusterMapper:
    """Keeps the workers busy a few blocks ahead of the one process that writes."""

    def __init__(
        self,
        stack: ExitStack,
        address: str,
        mapper: Mapper,
        work: Sequence[tuple[Job, Box]],
        block: int,
    ) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs the `dask` extra: pip install 'dask[distributed]'"
            ) from None
        if block < 64:
            raise InputError(f"--block must be at least 64 px; got {block}")
        try:
            self._client = stack.enter_context(
                Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"{address}: no Dask scheduler answers ({first_line(error)})"
            ) from None
        if not self._client.nthreads():
            note(f"{address} has no worker yet; waiting for one")
        for line in small_workers(self._client.scheduler_info(n_workers=-1)["workers"]):
            note(line)
        if mapper.crf:  # whole CRF blocks, so that the map equals the local one
            side = block_side(len(mapper.card.table), mapper.crf)
            block = -(-block // side) * side
        self._mapper = mapper
        self._tasks = deque((job, box) for job, scene in work for box in scene.blocks(block))
        self._running: deque[tuple[Job, Any]] = deque()

    def pieces(self, job: Job) -> Generator[Piece, None, None]:
        """Yield a job's pieces. Jobs must be asked for in their order; some may be left out."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        # Drop what is left of earlier jobs that failed.
        while self._running and self._running[0][0] is not job:
            self._running.popleft()[1].cancel()
        while not self._running and self._tasks[0][0] is not job:
            self._tasks.popleft()
        try:
            while self._top_up() and self._running[0][0] is job:
                yield from self._running.popleft()[1].result()
        except (KilledWorker, CancelledError, OSError) as error:
            raise RunError(
                f"the cluster failed on {job.scene.id} ({first_line(error)}); if its workers ran "
                "out of memory, lower --block. The same command goes on from this scene"
            ) from error

    def _top_up(self) -> bool:
        ahead = 2 * sum(self._client.nthreads().values()) + 2
        while self._tasks and len(self._running) < ahead:
            job, box = self._tasks.popleft()
            future = self._client.submit(
                partial(map_block, self._mapper, job, box), key=f"map-block-{uuid4().hex}"
            )
            self._running.append((job, future))
        return bool(self._running)
