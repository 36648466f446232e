"""Getting the rows done: each fitted to the device, none twice, and no failure spreading."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path

from rsseg_tf.errors import InputError, RunError
from rsseg_tf.experiments.jobs import ScoringJob
from rsseg_tf.experiments.paper import SIZE_PART
from rsseg_tf.experiments.schedule.status import Status
from rsseg_tf.experiments.schedule.worker import Worker
from rsseg_tf.experiments.trials import Options, Trial
from rsseg_tf.support.console import note
from rsseg_tf.training.devices.hardware import TrainingDevice, training_device
from rsseg_tf.training.devices.memory_budget import MemoryFit, StepCost
from rsseg_tf.training.dry_run import release_memory, try_step
from rsseg_tf.training.run.failures import OutOfMemory
from rsseg_tf.training.run.folder import Run


def _fits_to_try(trial: Trial, gib: float, replicas: int) -> list[MemoryFit]:
    step_cost = StepCost(trial.recipe, trial.channel_counts, replicas)
    return step_cost.fits[step_cost.fits.index(step_cost.choose(gib)) :]


def _first_step(trial: Trial, fit: MemoryFit) -> None:
    try_step(trial.benchmark.dataset, trial.fitted(fit), trial.run)
    release_memory()


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


class Training:
    """The jobs that share a run. What changes after this is made is another process's doing, or
    this one's, and is not done again: neither a failed job, nor one that is to be overwritten."""

    def __init__(self, jobs: Sequence[ScoringJob], overwrite: bool) -> None:
        self.jobs, self.trial, self._overwrite = jobs, jobs[0].trial, overwrite
        self.status = Status(self.trial)
        self._failed_before = {job.name: self.status.failure(job) for job in jobs}
        files = [self.trial.run / "run.json", *(trial.file(part) for trial, part in jobs)]
        self._stamps = {path: _stamp(path) for path in files}

    def _is_stale(self, path: Path) -> bool:
        return self._overwrite and _stamp(path) == self._stamps[path]

    @property
    def retrains(self) -> bool:
        return self._is_stale(self.trial.run / "run.json")

    @property
    def is_trained(self) -> bool:
        return Run(self.trial.run).model.exists() and not (self.retrains or self.trial.earlier_code)

    def new_failure(self, job: ScoringJob) -> str | None:
        failure = self.status.failure(job)
        return failure["reason"] if failure and failure != self._failed_before[job.name] else None

    def left(self) -> list[ScoringJob]:
        return [
            job
            for job in self.jobs
            if not self.new_failure(job)
            and (not job.trial.is_done(job.part) or self._is_stale(job.trial.file(job.part)))
        ]


class Scheduler:
    def __init__(self, worker: Worker, options: Options, publish: Callable[[], object]) -> None:
        self._worker, self._options, self._publish = worker, options, publish
        self.errors: list[Exception] = []
        self.finished = 0

    @cached_property
    def _device(self) -> TrainingDevice:
        device = self._worker.call(training_device)
        return device._replace(gib=self._options.gpu_memory or device.gib)

    def count_sizes(self, jobs: Sequence[ScoringJob]) -> None:
        for trial, part in jobs:
            if part == SIZE_PART and not trial.is_done(part):
                try:
                    self._worker.call(trial.carry_out, part)
                except (InputError, RunError) as error:
                    note(f"{trial}: its size could not be counted: {error}")
                    self.errors.append(error)

    def run(self, trainings: Sequence[Training]) -> None:
        untrained = [each for each in trainings if each.left() and not each.is_trained]
        # A training that is alone shows its faults at once, and a budget has timed each already.
        if len(untrained) > 1 and not untrained[0].trial.benchmark.scale:
            note(f"taking one step of each of {len(untrained)} trainings first")
            for training in untrained:
                self._with_claim(training, self._dry_run)
        held = [each for each in trainings if not self._with_claim(each, self._carry_out)]
        for training in held:
            if not self._with_claim(training, self._carry_out):
                if {job.name for job in training.left()} <= set(training.status.get("jobs") or ()):
                    note(f"{training.trial}: left to the process that is working on it")
                else:
                    note(f"{training.trial}: waiting for the process that is training it")
                    self._with_claim(training, self._carry_out, wait=True)

    def _with_claim(
        self, training: Training, work: Callable[[Training], None], wait: bool = False
    ) -> bool:
        """Do the work that is left, if any. Return False if another process has the training."""
        if not training.left():
            return True
        with training.status.claimed(wait) as claimed:
            if claimed and (left := training.left()):
                training.status.put("jobs", [job.name for job in left])
                work(training)
            return claimed

    def _dry_run(self, training: Training) -> None:
        if training.is_trained or training.status.get("stepped") == self._setting(training):
            return
        try:
            fit = self._fitted(training, partial(self._worker.call, _first_step, training.trial))
        except (InputError, RunError) as error:
            self._fail(training, training.left(), error)
            return
        training.status.put("stepped", self._setting(training))
        note(f"{training.trial}: took a step with {fit}")

    def _carry_out(self, training: Training) -> None:
        def train(fit: MemoryFit) -> None:
            self._worker.call(training.trial.train, training.retrains, fit)

        trained = False
        while left := training.left():
            job = left[0]
            try:
                if not training.is_trained:
                    self._fitted(training, train)
                    trained = True
                # A call of its own, so that a long training's memory is given back first.
                self._worker.call(job.trial.carry_out, job.part, trained)
                if job in training.left():
                    raise RunError("its files changed while it ran")
            except (InputError, RunError) as error:
                self._fail(training, [job] if training.is_trained else left, error)
            else:
                training.status.record(job, None)
                self.finished += 1
                self._publish()

    def _setting(self, training: Training) -> list[object]:
        """Return what a fit holds for."""
        name, gib, replicas = self._device
        recipe = training.trial.recipe
        return [name, round(gib, 1), replicas, *MemoryFit.of(recipe), training.trial.key(SIZE_PART)]

    def _fitted(self, training: Training, attempt: Callable[[MemoryFit], None]) -> MemoryFit:
        """Attempt with the best fit that is left, and with a leaner one when memory runs out."""
        setting, known = self._setting(training), training.status.get("fits")
        if known and known["for"] == setting:
            fits = [MemoryFit(*fit) for fit in known["left"]]
        else:
            fits = self._worker.call(_fits_to_try, training.trial, *self._device[1:])
        while True:
            training.status.put("fits", {"for": setting, "left": fits})
            try:
                attempt(fits[0])
                return fits[0]
            except OutOfMemory:
                if len(fits) == 1:
                    training.status.put("fits", None)  # another program may have held the memory
                    raise RunError(
                        f"out of memory even with {fits[0]}; it needs a larger device, or a "
                        "smaller --tile"
                    ) from None
                note(f"{training.trial}: out of memory with {fits.pop(0)}; trying {fits[0]}")

    def _fail(self, training: Training, jobs: Sequence[ScoringJob], error: Exception) -> None:
        note(f"{jobs[0].trial}: FAILED: {error}")
        self.errors.append(error)
        for job in jobs:
            training.status.record(job, str(error))
        if not isinstance(error, InputError):  # a mistyped command leaves the tables as they are
            self._publish()
