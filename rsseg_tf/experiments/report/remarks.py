"""The notes under a table: how it was scored, how its rows were trained, and which failed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from rsseg_tf.errors import InputError, listing
from rsseg_tf.experiments.jobs import ResultTable, ScoringJob
from rsseg_tf.experiments.paper import SIZES
from rsseg_tf.experiments.schedule.status import Status
from rsseg_tf.experiments.trials import Trial
from rsseg_tf.training.run.folder import Run

Results = Mapping[str, Sequence[Mapping[str, Any]]]  # by row, one for each seed


def failures(result_table: ResultTable, results: Results) -> dict[str, str]:
    """Return a note for each unfinished row whose last attempt failed."""
    return {
        row: f"{trial.label} failed: {' '.join(failure['reason'].split())}."
        for row, trials in result_table.trials.items()
        for trial in trials
        if row not in results
        and (failure := Status(trial).failure(ScoringJob(trial, result_table.part)))
    }


def table_notes(
    result_table: ResultTable, results: Results, without_clutter: bool
) -> Iterator[str]:
    table, benchmark = result_table.table, result_table.benchmark
    done = [result for seeds in results.values() for result in seeds]
    if set(table.measures) & set(SIZES):
        yield "Sizes are counted for 512 px."
    if "receptive_field" in table.measures:
        yield "The receptive field is the largest one before any upsampling, in pixels."
    if "milliseconds" in table.measures:
        if devices := sorted({result["timing"]["device"] for result in done if "timing" in result}):
            yield (
                "Our times are TensorFlow's median for one tile of 512 px, with the copies to and "
                f"from the device, on {listing(devices)}."
            )
        if benchmark.protocol:
            yield "The reported times are from a GTX 1080 Ti."
    yield from table.notes
    if table.is_sizes_only:
        return
    means = "six classes, with clutter" if benchmark.dataset.table.is_isprs else "all classes"
    means = "five classes, without clutter" if without_clutter else means
    yield f"Scored on the {result_table.part.replace('-', ' ')} split. Means are over {means}."
    if "eroded" in table.labels:
        yield from (f"Labels were eroded by {result['scores']['eroded_by']}." for result in done)
    for row, seeds in results.items():
        for trial, result in zip(result_table.trials[row], seeds, strict=True):
            yield from result["notes"]
            yield from _silenced(result["scores"])
            with suppress(InputError):  # scores outlive a run's other files
                yield from _silenced(Run(trial.run).record())
                yield from (f"{trial.label}: {line}" for line in _training_notes(trial, result))


def _silenced(record: Mapping[str, Any]) -> Iterator[str]:
    for finding in record.get("findings", ()):
        if finding.get("silenced"):
            yield f"A check was silenced: {finding['message']} [{finding['code']}]."


def _training_notes(trial: Trial, result: Mapping[str, Any]) -> Iterator[str]:
    run, batch = Run(trial.run), trial.recipe.batch_size
    if trial.kept:
        kept = listing((f"{key}={value}" for key, value in trial.kept.items()), 20)
        yield f"keeps the recipe that its run began with ({kept}); --overwrite takes today's."
    if trial.substitute:
        yield f"starts from {trial.substitute}, as Keras's ImageNet file could not be had."
    yield from run.record().get("notes", ())
    fits = run.fits()
    for fit, following in zip(fits, [*fits[1:], None], strict=True):
        end = following["step"] if following else "the end"
        span = f" from step {fit['step']} to {end}" if len(fits) > 1 else ""
        if (parts := fit["accumulate"]) > 1:
            effect = "as it has no BatchNorm, the gradients are those of the whole batch"
            if result["size"].get("batch_norm", True):
                effect = f"BatchNorm, where it has any, saw {batch // parts} tile(s) at a time"
            yield f"each batch of {batch} was accumulated in {parts} parts{span}; {effect}."
        elif fit["recompute"]:
            yield f"activations were recomputed{span}, and BatchNorm saw the whole batch."
