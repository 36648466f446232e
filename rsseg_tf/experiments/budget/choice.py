"""Which scale and which rows fit a budget. The choice is stored, so a stopped command resumes."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from rsseg_tf.datasets.dataset import heights_of
from rsseg_tf.errors import InputError, RunError, first_line
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.budget.durations import (
    Duration,
    Timing,
    multiply_adds_per_pixel,
    steps_within,
    timed,
)
from rsseg_tf.experiments.budget.statement import statement
from rsseg_tf.experiments.jobs import JobList, ScoringJob
from rsseg_tf.experiments.paper import Paper
from rsseg_tf.experiments.plan import steps_of
from rsseg_tf.experiments.scale import Scale, backbone_of
from rsseg_tf.experiments.schedule.worker import Worker
from rsseg_tf.experiments.trials import Options, Trial, weights_problem
from rsseg_tf.experiments.upgrade import rename_budget_file
from rsseg_tf.saved.runs import read_json
from rsseg_tf.support.console import note
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import write_text

LAST_RESORT, SMALL = Scale("resnet18", 64, 4), Scale("resnet18", 128, 4)
# Each larger scale, with the steps below which it would learn less than the one before it.
LARGER = (
    (Scale("resnet18", 256), 2000),
    (Scale("resnet50", 256), 4000),
    (Scale("resnet50"), 8000),
    (Scale(), 16000),
)
LEAST_STEPS = 200  # rows are left out until the others get so many
FEWEST_STEPS = 10  # that a budget gives, however small it is
SPENT_SHARE = 0.9  # of the budget, as a machine's speed varies
NO_TIME, NO_HEIGHT = "for lack of time", "for lack of a height"
Trainings = Sequence[Sequence[ScoringJob]]


def within_budget(
    paper: Paper,
    benchmark: Benchmark,
    options: Options,
    hours: float,
    jobs_for: Callable[[Benchmark], JobList],
    worker: Worker,
) -> Benchmark:
    """Return `benchmark` with its scale, the rows that it leaves out, and notes that say so."""
    job_list = jobs_for(benchmark)
    if not job_list.trainings:
        return benchmark
    asked = [(job.name, job.trial.recipe.seed) for job in job_list.jobs]
    facts = [hours, asked, options.recipe_changes, options.weights]
    file = options.out / "runs" / f"{benchmark.name}-budget-{digest_of(*facts)[:12]}.json"
    rename_budget_file(file, facts)
    if not (stored := read_json(file)):
        scale, left_out = _Search(paper, benchmark, options, hours, jobs_for, worker).choose()
        write_text(file, json.dumps(stored := {"scale": scale, "left_out": left_out}) + "\n")
    fitted = replace(benchmark, scale=Scale(*stored["scale"]), left_out=stored["left_out"])
    lines = statement(paper, hours, job_list, jobs_for(fitted))
    for line in lines:
        note(line)
    return replace(fitted, notes=(*benchmark.notes, *lines))


def _needs_height(paper: Paper, row: str) -> bool:
    """Whether a row differs from the paper's own only in what it does with a height."""
    keys = paper.rows[row].set
    return bool(keys) and all("height" in key for key in keys)


@dataclass
class _Search:
    paper: Paper
    benchmark: Benchmark
    options: Options
    hours: float
    jobs_for: Callable[[Benchmark], JobList]
    worker: Worker

    def __post_init__(self) -> None:
        self._end = time.monotonic() + SPENT_SHARE * 3600 * self.hours
        self._left_out: dict[str, str] = {}
        self._timings: dict[tuple[Scale | None, str], Timing] = {}
        self._work: dict[str, float] = {}
        self._weights_problem = cache(weights_problem)

    def choose(self) -> tuple[Scale, dict[str, str]]:
        if not heights_of(self.benchmark.dataset.split("train")):
            rows = {job.trial.row for jobs in self._trainings(SMALL) for job in jobs}
            useless = [row for row in rows if _needs_height(self.paper, row)]
            self._left_out = dict.fromkeys(sorted(useless), NO_HEIGHT)
            if set(useless) == rows:
                raise InputError(
                    f"{self.benchmark.dataset.path}: has no height, which these rows vary"
                )
        if problem := self._needed_weights(trainings := self._trainings(SMALL)):
            raise InputError(f"nothing was trained: {problem}")
        self._timing(trainings[0][0].trial, measure=True)
        scale = self._largest_scale()
        for jobs in self._trainings(scale)[1:]:
            if self._lacks_weights(jobs[0].trial):
                self._leave_out(
                    jobs, f"for lack of the weights of {backbone_of(jobs[0].trial.recipe)}"
                )
        self._drop_rows(scale)  # by estimates first, as timing a row takes time too
        for jobs in (trainings := self._trainings(scale)):
            try:
                self._timing(jobs[0].trial, measure=True)
            except (InputError, RunError) as error:
                if jobs[0].trial.row in self._needed(trainings):
                    raise
                self._leave_out(jobs, f"as it does not run ({first_line(error)})")
        steps = self._drop_rows(scale)
        if steps < FEWEST_STEPS:
            note(f"even {FEWEST_STEPS} steps will take longer than --hours allows")
        steps = max(FEWEST_STEPS, steps - steps % 10 ** max(0, len(str(steps)) - 2))
        is_cut = steps < self._full_steps(scale) and "steps" not in self.options.overrides
        return scale._replace(steps=steps if is_cut else None), self._left_out

    def _trainings(self, scale: Scale) -> Trainings:
        """The paper's own row comes first, and is the last to be left out."""
        job_list = self.jobs_for(replace(self.benchmark, scale=scale, left_out=self._left_out))
        order = list(self.paper.rows)
        by_row = [
            sorted(jobs, key=lambda job: order.index(job.trial.row)) for jobs in job_list.trainings
        ]
        return sorted(by_row, key=lambda jobs: order.index(jobs[0].trial.row))

    def _needed(self, trainings: Trainings) -> set[str]:
        """Return the rows that are never left out: the first, and the user's."""
        return {trainings[0][0].trial.row, *self.paper.added}

    def _needed_weights(self, trainings: Trainings) -> str | None:
        """Return why one of those rows cannot have its weights, if it cannot."""
        trials = (own[0].trial for own in trainings if own[0].trial.row in self._needed(trainings))
        return next(filter(None, map(self._lacks_weights, trials)), None)

    def _full_steps(self, scale: Scale) -> int:
        return steps_of(self._trainings(scale)[0][0].trial)

    def _wanted(self, scale: Scale, usual: int) -> int:
        full = self._full_steps(scale)
        return full if "steps" in self.options.overrides else min(usual, full)

    def _largest_scale(self) -> Scale:
        own = self._trainings(SMALL)
        own = [jobs for jobs in own if jobs[0].trial.row == own[0][0].trial.row]
        if self._steps([jobs[:1] for jobs in own]) < self._wanted(SMALL, LEAST_STEPS):
            return LAST_RESORT
        best = SMALL
        for scale, enough in LARGER:
            trainings = self._trainings(scale)
            if self._steps(trainings) < self._wanted(scale, enough):
                break
            best = best if self._needed_weights(trainings) else scale
        return best

    def _drop_rows(self, scale: Scale) -> int:
        """Leave out the dearest rows until the others get enough steps, and return those."""
        wanted = self._wanted(scale, LEAST_STEPS)
        while (steps := self._steps(trainings := self._trainings(scale))) < wanted:
            needed, savings = self._needed(trainings), []
            for jobs in trainings:
                for row in dict.fromkeys(j.trial.row for j in jobs if j.trial.row not in needed):
                    # A CRF's row goes alone, and a network's row with those of its CRFs.
                    kept = [job for job in jobs if row not in (job.trial.row, jobs[0].trial.row)]
                    saved = self._seconds(jobs, wanted) - self._seconds(kept, wanted)
                    savings.append((saved, [job for job in jobs if job not in kept]))
            if not savings:
                break
            self._leave_out(max(savings, key=lambda saving: saving[0])[1], NO_TIME)
        return steps

    def _seconds(self, jobs: Sequence[ScoringJob], steps: int) -> float:
        fixed, per_step = Duration.of(jobs, self._timing(jobs[0].trial)) if jobs else (0, 0)
        return fixed + steps * per_step

    def _leave_out(self, jobs: Sequence[ScoringJob], reason: str) -> None:
        self._left_out |= {job.trial.row: reason for job in jobs}

    def _steps(self, trainings: Trainings) -> int:
        durations = [Duration.of(jobs, self._timing(jobs[0].trial)) for jobs in trainings]
        return steps_within(self._end - time.monotonic(), durations)

    def _timing(self, trial: Trial, measure: bool = False) -> Timing:
        """Unless it is measured, a step takes as long for its arithmetic as the first one timed."""
        key = trial.benchmark.scale, trial.row
        if measure and key not in self._timings:
            note(f"timing {trial.row} with tiles of {trial.recipe.tile} px")
            timing = self.worker.call(timed, trial, self.options.gpu_memory)
            if not self._timings:
                self._first = trial, timing
            self._timings[key] = timing
        if key in self._timings:
            return self._timings[key]
        first, timing = self._first
        return timing._replace(step=timing.step * self._arithmetic(trial) / self._arithmetic(first))

    def _arithmetic(self, trial: Trial) -> float:
        recipe = trial.recipe
        if (key := digest_of(recipe.model, recipe.model_options, recipe.inputs)) not in self._work:
            self._work[key] = self.worker.call(multiply_adds_per_pixel, trial)
        return self._work[key] * recipe.batch_size * recipe.tile**2

    def _lacks_weights(self, trial: Trial) -> str | None:
        recipe = trial.recipe
        return recipe.pretrained and self._weights_problem(backbone_of(recipe), recipe.pretrained)
