"""What a paper's script does: list its rows, plan them, or run them and publish the results."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from rsseg_tf.audit.checks import check_dataset
from rsseg_tf.errors import InputError, RunError, listing, unknown
from rsseg_tf.experiments import benchmarks as data
from rsseg_tf.experiments.budget.choice import within_budget
from rsseg_tf.experiments.jobs import JobList, ScoringJob
from rsseg_tf.experiments.paper import SIZE_PART, Paper, load_paper
from rsseg_tf.experiments.plan import TFLOPS, format_plan, plan_trainings
from rsseg_tf.experiments.report.page import PAGE, output_lock, publish
from rsseg_tf.experiments.scale import backbone_of
from rsseg_tf.experiments.schedule.scheduler import Scheduler, Training
from rsseg_tf.experiments.schedule.worker import Worker
from rsseg_tf.experiments.trials import Options, Trial, substitute_weights, weights_problem
from rsseg_tf.published.hub import Unavailable
from rsseg_tf.published.sources import weights_file
from rsseg_tf.support import console
from rsseg_tf.support.findings.finding import Stop, keeping_findings
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.training.devices.hardware import TrainingDevice, training_device
from rsseg_tf.training.run.folder import Run


@dataclass(frozen=True)
class Selection:
    """The rows and tables to make (by default all), and the data to make them on: prepared ISPRS
    folders by name, any dataset, or a synthetic town."""

    benchmarks: Mapping[str, Path] = field(default_factory=dict)
    dataset: StrPath | None = None
    smoke: bool = False
    rows: Sequence[str] = ()
    tables: Sequence[str] = ()
    seeds: Sequence[int] = (0,)
    split: str = "official"
    hours: float | None = None  # to shrink the rows into
    models: Sequence[str] = ()  # the networks that get a row of their own


@dataclass(frozen=True)
class Outcome:
    tables: str  # as Markdown
    failure: InputError | RunError | None  # names the rows that failed, while the others were done


def list_rows(folder: Path, models: Sequence[str] = ()) -> str:
    paper = load_paper(folder)[0].with_models(models)
    rows = [
        (
            name,
            row.label,
            ", ".join(n for n, t in paper.tables.items() if name in t.rows),
            "reported only" if row.quoted else "",
        )
        for name, row in paper.rows.items()
    ]
    tables = [(n, table.title, ", ".join(table.benchmarks)) for n, table in paper.tables.items()]
    parts = [
        paper.title,
        console.table(("row", "method", "tables", ""), rows, 4),
        console.table(("table", "title", "data"), tables, 3),
    ]
    return "\n\n".join(parts)


def plan_paper(
    folder: Path, options: Options, selection: Selection, tflops: float | None, as_json: bool
) -> str:
    """Say what `run_paper` would train. Without data, that is on the paper's benchmarks."""
    paper = load_paper(folder)[0].with_models(selection.models)
    job_list = _job_list(paper, options, selection, planning=True)
    with closing(Worker()) as worker:
        stated = options.gpu_memory
        device = (
            TrainingDevice("the stated card", stated, 1) if stated else worker.call(training_device)
        )
        entries = worker.call(plan_trainings, job_list.trainings, device, tflops or TFLOPS)
    if as_json:
        return json.dumps(entries, indent=2)
    return format_plan(entries, device, tflops or TFLOPS)


def run_paper(
    folder: Path, options: Options, selection: Selection, silence: Sequence[str] = ()
) -> Outcome:
    """Do the chosen rows that are left, and write the tables and the page after each."""
    with keeping_findings(silence):
        return _run_paper(folder, options, selection)


def _run_paper(folder: Path, options: Options, selection: Selection) -> Outcome:
    if os.environ.get("TF_CONFIG"):
        raise InputError("unset TF_CONFIG: machines share a paper by rows, with the same --out")
    if (options.out / PAGE).exists() and not (options.out / "status").is_dir():
        raise InputError(f"{options.out}: holds another {PAGE}; choose another --out")
    paper, reported = load_paper(folder)
    paper = paper.with_models(selection.models)
    if os.name == "nt":
        console.note("on Windows a row may hang or not stop cleanly; run this under WSL")
    # Converting a network would take longer than predicting with it.
    if (selection.smoke or selection.hours) and options.engine == "auto":
        options = replace(options, engine="tensorflow")
    job_list = _job_list(paper, options, selection, planning=False)
    trainings = [Training(jobs, options.overwrite) for jobs in job_list.trainings]
    _check(trainings, [job for job in job_list.jobs if job.part == SIZE_PART])
    if skipped := sum(len(each.jobs) - len(each.left()) for each in trainings):
        console.note(f"skipping {skipped} finished row(s)")
    write = partial(publish, paper, reported, job_list, options.out)
    with closing(Worker()) as worker:
        scheduler = Scheduler(worker, options, write)
        scheduler.count_sizes(job_list.jobs)
        scheduler.run(trainings)
    errors = scheduler.errors
    if errors and not scheduler.finished and all(isinstance(e, InputError) for e in errors):
        raise InputError("\n".join(dict.fromkeys(map(str, errors))))
    text = write()
    if (options.out / PAGE).exists():
        console.note(f"the tables, claims and figures are in {options.out / PAGE}")
    failed = [
        f"{job.trial}: {reason}"
        for each in trainings
        for job in each.jobs
        if (reason := each.new_failure(job))
    ] or list(map(str, errors))
    lines = ["these rows failed, and the same command tries them again:", *dict.fromkeys(failed)]
    kind = InputError if any(isinstance(error, Stop) for error in errors) else RunError
    return Outcome(text, kind("\n".join(lines)) if failed else None)


def _job_list(paper: Paper, options: Options, selection: Selection, planning: bool) -> JobList:
    rows, tables, split = selection.rows, selection.tables, selection.split
    for kind, given, known in (("row", rows, paper.rows), ("table", tables, paper.tables)):
        for name in given:
            if name not in known:
                raise InputError(unknown(kind, name, known))
    if split not in ("official", "paper") or (split == "paper" and not paper.has_published_split):
        raise InputError(f"--split {split}: only subpixel_spp has a choice, of official or paper")
    sources = sum(map(bool, (selection.benchmarks, selection.dataset, selection.smoke)))
    counts_only = planning or (tables and all(paper.tables[n].is_sizes_only for n in tables))
    if sources > 1 or not (sources or counts_only):
        raise InputError("give --potsdam and/or --vaihingen, or --dataset FILE, or --smoke")
    if selection.hours is not None and not 0 < selection.hours < math.inf:
        raise InputError(f"--hours {selection.hours:g}: expected a number above 0")
    if selection.hours and (planning or not selection.dataset):
        raise InputError("--hours goes with --dataset, and not with --plan")
    cuts = split == "paper" and not planning  # which changes neither the steps nor their size
    with output_lock(options.out) if selection.smoke or cuts else nullcontext():
        if selection.dataset:
            benchmarks = [data.dataset_benchmark(selection.dataset)]
        elif selection.smoke:
            benchmarks = [data.smoke_benchmark(options.out / "synthetic")]
        elif selection.benchmarks:
            benchmarks = data.isprs_benchmarks(paper, selection.benchmarks)
        else:
            benchmarks = data.benchmarks_without_files(paper)
        if cuts:
            for index, benchmark in enumerate(benchmarks):
                recipe = Trial(paper, benchmark, paper.own_row, 0, options).recipe
                benchmarks[index] = data.on_published_split(benchmark, recipe, options.out)
    changes = [f"{key}={value}" for key, value in options.recipe_changes.items()]
    common = [f"Changed from the paper's recipe: {listing(changes, 20)}."] if changes else []
    if len(selection.seeds) > 1:
        common.append(f"Scores are means over the seeds {listing(selection.seeds, 20)}.")
    benchmarks = [replace(benchmark, notes=(*benchmark.notes, *common)) for benchmark in benchmarks]

    def jobs_for(*own: data.Benchmark) -> JobList:
        return JobList(paper, own, options, rows, tables, selection.seeds)

    if not planning:
        options = replace(options, unavailable=_without_keras_file(jobs_for(*benchmarks)))
    if selection.hours:
        with output_lock(options.out), closing(Worker()) as worker:
            benchmarks = [
                within_budget(paper, benchmarks[0], options, selection.hours, jobs_for, worker)
            ]
    return jobs_for(*benchmarks)


def _without_keras_file(job_list: JobList) -> frozenset[str]:
    """Return the backbones whose new rows must start from the hub's weights, and say so."""
    trials = [jobs[0].trial for jobs in job_list.trainings]
    new = [t for t in trials if t.options.overwrite or not Run(t.run).has_progress]
    substitutes = {
        backbone: hub
        for trial in new
        if (backbone := backbone_of(trial.recipe)) and (hub := substitute_weights(trial.recipe))
        if "pretrained" not in trial.options.overrides
    }
    lacking = set()
    for backbone, hub in substitutes.items():
        try:
            weights_file(backbone, "imagenet")
        except Unavailable as error:
            console.note(f"{error}; taking {hub} instead")
            lacking.add(backbone)
    return frozenset(lacking)


def _check(trainings: Sequence[Training], counts: Sequence[ScoringJob]) -> None:
    """Check the data, the CRF engine and the pretrained weights of every row, and report all."""
    jobs = [*counts, *(job for each in trainings for job in each.left())]
    recipes = [each.trial.recipe for each in trainings if each.left() and not each.is_trained]
    weights = {(backbone_of(recipe), recipe.pretrained) for recipe in recipes if recipe.pretrained}
    problems = []
    for trial, part in jobs:
        try:
            trial.check(part)
        except InputError as error:
            problems.append(str(error))
    problems += filter(None, (weights_problem(*pair) for pair in sorted(weights, key=str)))
    if problems:
        raise InputError("\n".join(["nothing was trained:", *dict.fromkeys(problems)]))
    new = [
        each.trial for each in trainings if each.retrains or not Run(each.trial.run).has_progress
    ]
    for dataset in {(t.benchmark.name, t.recipe.split_set): t.dataset for t in new}.values():
        check_dataset(dataset)
