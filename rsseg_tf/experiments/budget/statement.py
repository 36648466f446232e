"""What a budget has shrunk and left out, in words for the terminal and the tables."""

from rsseg_tf.datasets.dataset import heights_of
from rsseg_tf.errors import listing
from rsseg_tf.experiments.jobs import JobList
from rsseg_tf.experiments.paper import Paper
from rsseg_tf.experiments.plan import steps_of
from rsseg_tf.experiments.scale import backbone_of
from rsseg_tf.experiments.trials import Trial


def _sizes(trial: Trial) -> dict[str, object]:
    recipe = trial.recipe
    return {
        "backbone {} for {}": backbone_of(recipe),
        "tiles of {} px for {}": recipe.tile,
        "batches of {} for {}": recipe.batch_size,
        "{} steps for {}": f"{steps_of(trial):,}",
        "an overlap of {} for {}": f"{recipe.predict.overlap:g}",
        "the CRF engine {} for {}": trial.method and recipe.predict.crf_engine,
    }


def statement(paper: Paper, hours: float, full: JobList, fitted: JobList) -> list[str]:
    (benchmark,), before = fitted.benchmarks, {job.trial.row: job.trial for job in full.jobs}
    trials = {job.trial.row: job.trial for jobs in fitted.trainings for job in jobs}
    changes, lacking = dict[str, None](), dict[str, None]()
    offered = {*benchmark.dataset.bands, *heights_of(benchmark.dataset.split("train"))}
    for row, trial in trials.items():
        then, inputs = _sizes(before[row]), trial.recipe.inputs
        changes |= {k.format(v, then[k]): None for k, v in _sizes(trial).items() if v != then[k]}
        wanted = (*(inputs.bands or ()), *(inputs.heights or ()))
        lacking |= dict.fromkeys(name for name in wanted if name not in offered)
    lines = [f"Shrunk to fit {hours:g} hour(s): {listing(changes, 20) if changes else 'nothing'}."]
    if lacking:
        lines.append(f"The dataset has no {listing(lacking)}, so the rows train on what it has.")
    for reason in dict.fromkeys(benchmark.left_out.values()):
        labels = [paper.rows[row].label for row, own in benchmark.left_out.items() if own == reason]
        lines.append(f"Left out {reason}: {'; '.join(labels)}.")
    return lines
