"""What the processes that share an output folder know about one training: who has it, how it
fits a device, and what failed."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from filelock import FileLock, Timeout

from rsseg_tf.experiments.jobs import ScoringJob
from rsseg_tf.experiments.trials import Trial
from rsseg_tf.saved.runs import read_json
from rsseg_tf.support.outputs import write_text


class Status:
    def __init__(self, trial: Trial) -> None:
        folder = trial.options.out / "status" / trial.benchmark.folder_name
        self._path = folder / f"{trial.run.name}.json"

    @contextmanager
    def claimed(self, wait: bool = False) -> Iterator[bool]:
        """Yield whether this process has the training. A claim ends with its process."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._path.with_suffix(".lock"))
        with suppress(Timeout):
            lock.acquire(timeout=-1 if wait else 0, poll_interval=1)
        try:
            yield lock.is_locked
        finally:
            lock.release()

    def get(self, key: str) -> Any:
        return read_json(self._path).get(key)

    def put(self, key: str, value: Any) -> None:
        """Store a value; only the holder of the claim may."""
        write_text(self._path, json.dumps(read_json(self._path) | {key: value}, indent=2) + "\n")

    def failure(self, job: ScoringJob) -> dict[str, str] | None:
        """Return why the job failed when it was last tried with this recipe and this data."""
        entry = self.get(f"failure of {job.name}")
        return entry if entry and entry["key"] == job.trial.key(job.part) else None

    def record(self, job: ScoringJob, reason: str | None) -> None:
        """Note that a job failed, or with None that it did not."""
        entry = {"reason": reason, "key": job.trial.key(job.part), "attempt": uuid.uuid4().hex}
        if reason or self.get(f"failure of {job.name}"):
            self.put(f"failure of {job.name}", entry if reason else None)
