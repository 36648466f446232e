"""python -m benchmarks.self_training DATASET...: what `--unlabelled` gains on a split's imagery."""

import json
import shutil
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.contest import Trial, train_command, trained, trial_of
from benchmarks.timers import Rows, cost_of, side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.evaluation.differences import metric_of, paired_difference
from rsseg_tf.support.console import table
from rsseg_tf.support.outputs import write_text


def _result(trial: Trial, split: str, seed: int) -> dict[str, object]:
    first = trained(trial, "quick", seed)
    run = Path(f"{first}-unlabelled-{split}")
    if not (file := run / "result.json").exists():
        if not run.exists():
            shutil.copytree(first, run, ignore=shutil.ignore_patterns("maps*", "checkpoints"))
        images = dict.fromkeys(scene.image[0] for scene in trial.dataset.split(split))
        cost = cost_of([*train_command(trial, "quick", seed, run), "--unlabelled", *images])
        result = json.loads((run / "run.json").read_text())["self_training"] | cost._asdict()
        for name, own in (("without", first), ("with", run)):
            rsseg_tf.predict(own, trial.dataset, own / "maps", split=split)
            result[name] = trial.confusions(own / "maps", split)
        write_text(file, json.dumps(result))
    return dict(json.loads(file.read_text()))


def command(
    datasets: Annotated[list[str], Argument(help="Dataset files, as for benchmarks.contest.")],
    seeds: Annotated[int, Option(min=1, help="How many to average over.")] = 2,
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    out: Annotated[Path, Option(help="That of benchmarks.contest.")] = Path("runs/contest"),
) -> None:
    """Give `quick` a split's images without their labels, and score it on that split."""
    trials, rows = [trial_of(argument, out) for argument in datasets], Rows()
    results = side_by_side(_result, [(t, split, seed) for seed in range(seeds) for t in trials])
    for index, trial in enumerate(trials):
        own = results[index :: len(trials)]
        without, with_it = (np.array([each[name] for each in own]) for name in ("without", "with"))
        scores = ", ".join(f"{score:.3f}" for score in metric_of(with_it.sum(1), "mean_iou"))
        gain = paired_difference(without, with_it, "mean_iou").text(100, 1)
        kept, minutes = (np.array([each[key] for each in own]) for key in ("kept", "busy"))
        rows.append(
            (trial.name, scores, gain, f"{kept.sum()} of {seeds}", f"{minutes.mean() / 60:.1f}")
        )
    print(table(("data", "mean IoU by seed", "points gained", "kept", "minutes of a core"), rows))


if __name__ == "__main__":
    run_script(command)
