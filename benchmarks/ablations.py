"""python -m benchmarks.ablations STUDY DATASET: the small ablation studies of docs/claims.md."""

import subprocess
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.timers import program, side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.evaluation.differences import metric_of, paired_difference, unit_confusions
from rsseg_tf.support.console import table

METRICS = ("overall_accuracy", "mean_iou")
Changes = dict[str, Any]


class Study(NamedTuple):
    recipe: str
    shared: Changes
    variants: dict[str, Changes]
    gains: list[tuple[str, str]]  # of the first variant over the second


_SMALL = {"tile": 128, "batch_size": 4}
_VGG16, _SCRATCH = {"pretrained": "hf://timm/vgg16.tv_in1k"}, {"pretrained": "none"}
_NO_HEIGHT: Changes = {"inputs.heights": []}
STUDIES = {
    # The paper's rate of 1e-5 is for a far longer training.
    "fsn": Study(
        "fsn",
        _SMALL | {"steps": 1200, "validate_every": 120, "optimizer.lr": 1e-4},
        {
            "scratch": _SCRATCH | _NO_HEIGHT,
            "scratch-height": _SCRATCH,
            "vgg16": _VGG16 | _NO_HEIGHT,
            "vgg16-height": _VGG16,
        },
        [
            ("vgg16", "scratch"),
            ("vgg16-height", "scratch-height"),
            ("scratch-height", "scratch"),
            ("vgg16-height", "vgg16"),
        ],
    ),
    # Both give the main output a weight of 0.5, and so the same effective learning rate.
    "loss": Study(
        "aspp_decoder",
        _SMALL | {"steps": 250, "model_options.backbone": "resnet18"},
        {"single": {"loss.head_weights": [0.5]}, "multi-scale": {"loss.head_weights": [0.5, 0.5]}},
        [("multi-scale", "single")],
    ),
}


def _scores(dataset: Path, recipe: str, changes: Changes, run: Path) -> dict[str, Any]:
    if not (run / "model.keras").exists():
        flags = [f"--set={key}={value}" for key, value in changes.items()]
        subprocess.run(
            program("train", dataset, "--recipe", recipe, "--out", run, *flags), check=True
        )
    rsseg_tf.predict(run, dataset, run / "maps", overlap=0.25, precision="float32")
    return rsseg_tf.evaluate(dataset, run / "maps", blocks=True)


def _with_interval(counts: np.ndarray, metric: str) -> str:
    """A score is its difference from no counts at all."""
    return paired_difference(0 * counts, counts, metric).text(digits=3).replace("+", "")


def command(
    study: Annotated[str, Argument(help=f"One of: {', '.join(STUDIES)}.")],
    dataset: Annotated[Path, Argument(help="A dataset file with train, val and test.")],
    seeds: Annotated[int, Option(help="Train each variant with this many seeds.")] = 1,
    out: Annotated[Path, Option(help="Finished trainings are kept here.")] = Path("runs/ablations"),
) -> None:
    """Train each variant of a paper's network on one core, and score the test split."""
    if study not in STUDIES:
        raise InputError(unknown("study", study, STUDIES))
    recipe, shared, variants, gains = STUDIES[study]
    dataset = dataset.absolute()
    folder = out.absolute() / dataset.parent.name
    jobs = [
        (dataset, recipe, shared | own | {"seed": seed}, folder / f"{name}-seed{seed}")
        for name, own in variants.items()
        for seed in range(seeds)
    ]
    results = side_by_side(_scores, jobs)
    groups = [results[first : first + seeds] for first in range(0, len(results), seeds)]
    counts = dict(zip(variants, unit_confusions(groups)[0], strict=True))
    rows = [
        [name, *(_with_interval(own, metric) for metric in METRICS), _by_seed(own)]
        for name, own in counts.items()
    ]
    for better, other in gains:
        found = (paired_difference(counts[other], counts[better], metric) for metric in METRICS)
        rows.append([f"{better} less {other}, in points", *(own.text(100, 1) for own in found), ""])
    print(table(["variant", "overall accuracy", "mIoU", "mIoU by seed"], rows))


def _by_seed(counts: np.ndarray) -> str:
    return ", ".join(f"{score:.3f}" for score in metric_of(counts.sum(1), "mean_iou"))


if __name__ == "__main__":
    run_script(command)
