"""`quick` against the U-Net that one would otherwise train, on seen and on unseen tiles."""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from PIL import Image

import rsseg_tf
from benchmarks.measuring import Rows, isolated
from benchmarks.workspace import Workspace
from rsseg_tf.evaluation.differences import metric_of, paired_difference, scene_confusions
from rsseg_tf.evaluation.scores import class_scores
from rsseg_tf.support.outputs import atomic
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.training.run_folder import Run

PEER_SECONDS = 900
SEEDS = (0, 1)
Mapped = tuple[Path, float, int]  # a folder of test maps, and the seconds and steps of training


def _name(model: str, split_set: str | None, seed: int) -> str:
    return "-".join(str(part) for part in (model, split_set, seed) if part)


def peer_maps(workspace: Workspace, split_set: str | None, seed: int) -> Mapped:
    """Train the U-Net, unless its maps are there already."""
    dataset = rsseg_tf.load_dataset(workspace.dataset, split_set)
    maps = workspace.folder / _name("smp-maps", split_set, seed)
    if not maps.exists():
        with TemporaryDirectory(dir=workspace.folder) as scratch, atomic(maps) as draft:
            scenes = Path(scratch)
            for split in ("train", "test"):
                (scenes / split).mkdir()
                for scene in dataset.split(split):
                    image, labels = workspace.pixels(scene)
                    known: dict[str, Any] = {"labels": labels} if split == "train" else {}
                    np.savez(scenes / split / scene.id, image=np.moveaxis(image, 0, -1), **known)
            script = Path(__file__).with_name("peer_unet.py")
            numbers = (len(dataset.table), seed, PEER_SECONDS, usable_cores())
            command = map(str, (workspace.peer, script, scenes, scenes, *numbers))
            output = subprocess.run(list(command), check=True, stdout=subprocess.PIPE, text=True)
            draft.mkdir()
            (draft / "steps.json").write_text(output.stdout.splitlines()[-1])
            for file in scenes.glob("*.npy"):
                Image.fromarray(np.load(file)).save(draft / f"{file.stem}.tif")
    return maps, PEER_SECONDS, json.loads((maps / "steps.json").read_text())


def _train(dataset: Path, out: Path, split_set: str | None, seed: int) -> None:
    rsseg_tf.train(dataset, "quick", out, seed=seed, overrides={"split_set": split_set})


def quick_maps(workspace: Workspace, split_set: str | None, seed: int, tta: bool) -> Mapped:
    run = workspace.folder / _name("quick", split_set, seed)
    maps = run.with_name(f"{run.name}-{'tta' if tta else 'maps'}")
    isolated(_train, workspace.dataset.path, run, split_set, seed)
    rsseg_tf.predict(run, workspace.dataset, maps, split_set=split_set, tta=tta, overwrite=True)
    steps = Run(run).recipe().steps or 0
    return maps, Run(run).record()["training_seconds"], steps


def _contenders(workspace: Workspace, split_set: str | None) -> Iterator[tuple[str, list[Mapped]]]:
    if workspace.peer:
        yield "smp U-Net", [peer_maps(workspace, split_set, seed) for seed in SEEDS]
    for label, tta in (("quick", False), ("quick --tta", True)):
        yield label, [quick_maps(workspace, split_set, seed, tta) for seed in SEEDS]


def _table(workspace: Workspace, split_set: str | None) -> Rows:
    dataset = rsseg_tf.load_dataset(workspace.dataset, split_set)
    header = (
        "model",
        "minutes",
        "steps",
        "accuracy",
        "mean IoU",
        "by seed",
        "points above the first",
    )
    rows: Rows = [(*header, *dataset.table.names)]
    first = None
    for label, runs in _contenders(workspace, split_set):
        folders, seconds, steps = zip(*runs, strict=True)
        counts = scene_confusions([rsseg_tf.evaluate(dataset, maps) for maps in folders])
        totals = counts.sum(1)
        mean_iou = metric_of(totals, "mean_iou")
        rows.append(
            (
                label,
                f"{np.mean(seconds) / 60:.1f}",
                f"{np.mean(steps):.0f}",
                f"{metric_of(totals, 'overall_accuracy').mean():.3f}",
                f"{mean_iou.mean():.3f}",
                ", ".join(f"{value:.3f}" for value in mean_iou),
                "" if first is None else paired_difference(first, counts, "mean_iou").text(100, 1),
                *(f"{value:.2f}" for value in class_scores(totals)["iou"].mean(0)),
            )
        )
        first = counts if first is None else first
    return rows


def accuracy(workspace: Workspace) -> Rows:
    return _table(workspace, None)


def unseen(workspace: Workspace) -> Rows:
    return _table(workspace, "unseen")
