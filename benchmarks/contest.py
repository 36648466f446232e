"""python -m benchmarks.contest DATASET...: recipes against a pretrained U-Net, at equal time."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.measuring import Rows, side_by_side
from benchmarks.peer_maps import Mapped, peer_maps
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.differences import metric_of, paired_difference, scene_confusions
from rsseg_tf.saved.runs import read_record
from rsseg_tf.support.console import table

PEER_RATES = (1e-3, 3e-4)


def _ours(
    dataset: Dataset, recipe: str, run: Path, seed: int, minutes: float, split: str
) -> Mapped:
    chosen = [
        f"--set=split_set={name}"
        for name, own in dataset.split_sets.items()
        if own == dataset.splits
    ]
    flags = [f"--recipe={recipe}", f"--out={run}", f"--seed={seed}", f"--minutes={minutes}"]
    # As a command, which may choose faster kernels than a Python program can.
    subprocess.run(
        [sys.executable, "-m", "rsseg_tf", "train", dataset.path, *flags, *chosen], check=True
    )
    rsseg_tf.predict(run, dataset, run / split, split=split)
    steps = rsseg_tf.load_recipe(run / "recipe.yaml").steps or 0
    return run / split, read_record(run)["training_seconds"], steps


def _peer_runs(
    python: Path, dataset: Dataset, folder: Path, seeds: range, minutes: float
) -> tuple[str, list[Mapped]]:
    """Choose the rate on `val` with the first seed, and train the other seeds at it."""
    from rsseg_tf.models.backbones.lite import installed_file

    def job(rate: float, seed: int) -> tuple[Any, ...]:
        maps = folder / f"smp-{rate:g}-seed{seed}"
        return python, dataset, maps, seed, round(60 * minutes), (installed_file(), rate)

    tried = side_by_side(peer_maps, [job(rate, seeds[0]) for rate in PEER_RATES])
    scores = [rsseg_tf.evaluate(dataset, run[0], split="val")["full"]["mean_iou"] for run in tried]
    rate = PEER_RATES[int(np.argmax(scores))]
    return f"smp U-Net, rate {rate:g}", side_by_side(peer_maps, [job(rate, seed) for seed in seeds])


def _rows(name: str, dataset: Dataset, split: str, contenders: dict[str, list[Mapped]]) -> Rows:
    rows: Rows = []
    first = None
    for label, runs in contenders.items():
        folders, seconds, steps = zip(*runs, strict=True)
        counts = scene_confusions(
            [rsseg_tf.evaluate(dataset, maps, split=split) for maps in folders]
        )
        scores = metric_of(counts.sum(1), "mean_iou")
        gain = "" if first is None else paired_difference(first, counts, "mean_iou").text(100, 1)
        by_seed = ", ".join(f"{score:.3f}" for score in scores)
        cost = (f"{np.mean(seconds) / 60:.1f}", f"{np.mean(steps):.0f}")
        rows.append((name, label, *cost, f"{scores.mean():.3f}", by_seed, gain))
        first = counts if first is None else first
    return rows


def command(
    datasets: Annotated[list[str], Argument(help="Dataset files; FILE:NAME picks a split set.")],
    recipe: Annotated[list[str], Option(help="A recipe to train; may be repeated.")],
    minutes: Annotated[float, Option(help="For each training, on one core.")] = 10,
    seeds: Annotated[int, Option(min=1, help="How many to average over.")] = 2,
    split: Annotated[str, Option(help="val to screen ideas; test only at the end.")] = "val",
    peer: Annotated[
        Path | None, Option(help="A Python with peer-requirements.txt installed.")
    ] = None,
    out: Annotated[Path, Option(help="Finished trainings are kept here.")] = Path("runs/contest"),
) -> None:
    """Train each recipe and the peer on each dataset, one on each core. Run nothing else."""
    rows: Rows = []
    for argument in datasets:
        file, _, split_set = argument.partition(":")
        dataset = rsseg_tf.load_dataset(Path(file).absolute(), split_set or None)
        if "val" not in dataset.splits:
            raise InputError(f"{file}: needs a `val` split, on which to choose the peer's rate")
        name = " ".join(filter(None, [dataset.name or dataset.path.parent.name, split_set]))
        folder = out.absolute() / re.sub(r"\W+", "-", f"{name} {dataset.path.stem} {minutes:g}")
        contenders = dict(
            [_peer_runs(peer, dataset, folder, range(seeds), minutes)] if peer else []
        )
        for own in recipe:
            runs = {seed: folder / f"{Path(own).stem}-seed{seed}" for seed in range(seeds)}
            jobs = [(dataset, own, run, seed, minutes, split) for seed, run in runs.items()]
            contenders[Path(own).stem] = side_by_side(_ours, jobs)
        rows += _rows(name, dataset, split, contenders)
    header = ("data", "model", "minutes", "steps", "mean IoU", "by seed", "points above the first")
    print(table(header, rows, left=2))


if __name__ == "__main__":
    run_script(command)
