"""Spreading scenes, and the blocks of a large one, over a Dask cluster."""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from rsseg_tf.crf.blocks import block_side
from rsseg_tf.errors import InputError, RunError, first_line, listing
from rsseg_tf.inference.jobs.job import Job
from rsseg_tf.inference.predictor import MapBlock, Predictor
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.console import collecting_findings, note, report_findings
from rsseg_tf.support.findings.finding import Finding, keeping_findings
from rsseg_tf.support.memory import GIB
from rsseg_tf.support.plugin_snapshot import PluginSnapshot

CONNECT_SECONDS = 15
TASK_GIB = 4
WORKER = "dask worker ADDRESS --nworkers 1 --nthreads 1 --memory-limit 0.9"
Result = TypeVar("Result")


def small_workers(workers: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Tell of workers that are likely to be killed, or to fight over their machine's cores."""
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
    return [f"{line}; start one worker a machine with `{WORKER}`" for line in lines]


def on_worker(work: Callable[[], Result], plugins: PluginSnapshot) -> Result:
    try:
        plugins.restore()
        return work()
    except (InputError, RunError) as error:
        failure = type(error)(str(error))
    raise failure  # without GDAL's errors behind it, which cannot travel to the client


def running_precision(predictor: Predictor) -> str:
    return predictor.running().precision


def map_block(
    predictor: Predictor, job: Job, box: Box, silenced: Sequence[Finding] = ()
) -> tuple[list[MapBlock], list[Finding]]:
    """Run on a worker, which must see the model and the scene under the same paths.

    `silenced` are the scene's stops. What else it finds while it reads is left to the client.
    """
    # One map would mix two precisions, under a tag that names one.
    if (file := predictor.engine).precision not in ("auto", running_precision(predictor)):
        raise RunError(
            f"{file.path}: a worker cannot run it in {file.precision}, and its log says "
            "why; add --precision float32"
        )
    with ExitStack() as stack, collecting_findings() as found:
        stack.enter_context(keeping_findings([own.code for own in silenced])).keep(silenced)
        reader = predictor.open(stack, job.scene)
        return list(predictor.map_scene(reader, [box], bool(job.probabilities))), found


class ClusterPredictor:
    """Keeps the workers busy a few blocks ahead of the one process that writes.

    `for_job` fits the predictor to one job's scene, and `silenced` has that scene's stops.
    """

    def __init__(
        self,
        stack: ExitStack,
        address: str,
        predictor: Predictor,
        work: Sequence[tuple[Job, Box]],
        block: int,
        for_job: Callable[[Predictor, Job], Predictor],
        silenced: Mapping[Job, Sequence[Finding]],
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
        if predictor.crf:  # whole CRF blocks, so that the map equals the local one
            side = block_side(len(predictor.metadata.table), predictor.crf)
            block = -(-block // side) * side
        self._plugins, self._silenced = PluginSnapshot.take(), silenced
        self._predictor, self._for_job = self._as_workers_run(predictor), for_job
        self._predictors: dict[Job, Predictor] = {}  # of the jobs that are under way
        self._tasks = deque((job, box) for job, scene in work for box in scene.blocks(block))
        self._running: deque[tuple[Job, Any]] = deque()

    def _submit(self, name: str, work: Callable[[], object]) -> Any:
        return self._client.submit(
            partial(on_worker, work, self._plugins), key=f"{name}-{uuid4().hex}"
        )

    def _as_workers_run(self, predictor: Predictor) -> Predictor:
        """A worker with a GPU does not take the 8 bits that this machine would by default."""
        if (file := predictor.engine).precision != "int8" or file.needs_calibration:
            return predictor
        with _explained(file.path):
            found = self._submit("precision", partial(running_precision, predictor)).result()
        runtime = "onnx" if found == "int8" else file.runtime
        return replace(predictor, engine=replace(file, precision=found, runtime=runtime))

    def _predictor_of(self, job: Job) -> Predictor:
        if job not in self._predictors:
            self._predictors[job] = self._for_job(self._predictor, job)
        return self._predictors[job]

    def begin(self, job: Job, _: object) -> tuple[str, Generator[MapBlock, None, None]]:
        """Return a job's precision and pieces. Jobs come in their order; some may be left out."""
        return self._predictor_of(job).engine.precision, self._pieces(job)

    def _pieces(self, job: Job) -> Generator[MapBlock, None, None]:
        # Drop what is left of earlier jobs that failed.
        while self._running and self._running[0][0] is not job:
            self._running.popleft()[1].cancel()
        while not self._running and self._tasks[0][0] is not job:
            self._tasks.popleft()
        with _explained(job.scene.id):
            while self._top_up() and self._running[0][0] is job:
                blocks, found = self._running.popleft()[1].result()
                report_findings(found)
                yield from blocks
        del self._predictors[job]

    def _top_up(self) -> bool:
        ahead = 2 * sum(self._client.nthreads().values()) + 2
        while self._tasks and len(self._running) < ahead:
            job, box = self._tasks.popleft()
            work = partial(map_block, self._predictor_of(job), job, box, self._silenced[job])
            self._running.append((job, self._submit("map-block", work)))
        return bool(self._running)


@contextmanager
def _explained(subject: object) -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, CancelledError, OSError) as error:
        raise RunError(
            f"the cluster failed on {subject} ({first_line(error)}); if its workers ran "
            "out of memory, lower --block. The same command goes on from this scene"
        ) from error
