"""`compare`: several results in one table, each difference with a paired bootstrap interval."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rsseg_tf
from rsseg_tf.cache_folder import cache_folder
from rsseg_tf.console import table
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.scores import class_scores
from rsseg_tf.evaluation.scoring import evaluate
from rsseg_tf.inference.card import model_file
from rsseg_tf.outputs import StrPath, as_path

RESAMPLES = 5000
METRICS = ("overall_accuracy", "mean_f1", "mean_iou")


class Difference(NamedTuple):
    """A difference with its 95 % interval, which takes at least two scenes."""

    value: float
    low: float | None
    high: float | None

    def text(self, scale: float = 1, digits: int = 4) -> str:
        value, low, high = (f"{(number or 0) * scale:+.{digits}f}" for number in self)
        if self.low is None or self.high is None:
            return f"{value} (one scene: no interval)"
        verdict = "" if self.low > 0 or self.high < 0 else ", no difference shown"
        return f"{value} [{low}, {high}]{verdict}"


def metric_of(confusion: np.ndarray, metric: str) -> np.ndarray:
    """Return a score, as `evaluate` names it, of (..., classes, classes)."""
    if metric == "overall_accuracy":
        return np.trace(confusion, axis1=-2, axis2=-1) / np.maximum(confusion.sum((-2, -1)), 1)
    values = class_scores(confusion)[metric.split("_")[1]]
    values = values[..., :-1] if metric.endswith("_without_clutter") else values
    return np.nansum(values, -1) / np.maximum((~np.isnan(values)).sum(-1), 1)


def scene_confusions(results: Sequence[Mapping[str, Any]], labels: str = "full") -> np.ndarray:
    """Return (results, scenes, classes, classes) from `evaluate`'s results, one for each seed."""
    return np.array(
        [[scene[labels]["confusion"] for scene in r["scenes"].values()] for r in results]
    )


def paired_difference(first: np.ndarray, second: np.ndarray, metric: str) -> Difference:
    """Return second - first, each (seeds, scenes, classes, classes) and averaged over its seeds.

    Both are scored on the same resampled scenes. So the interval says how much the difference
    owes to the choice of scenes; it does not cover the choice of seeds.
    """
    scenes, rng = first.shape[1], np.random.default_rng(0)

    def gap(weights: np.ndarray) -> np.ndarray:
        a, b = (
            metric_of(np.tensordot(weights, x, (1, 1)), metric).mean(1) for x in (first, second)
        )
        return b - a

    value = float(gap(np.ones((1, scenes)))[0])
    if scenes < 2:
        return Difference(value, None, None)
    draws = (
        rng.multinomial(scenes, np.full(scenes, 1 / scenes), 100) for _ in range(RESAMPLES // 100)
    )
    low, high = np.percentile(np.concatenate([gap(d.astype(float)) for d in draws]), (2.5, 97.5))
    return Difference(value, float(low), float(high))


def compare(
    dataset: StrPath | Dataset,
    results: Sequence[StrPath],
    *,
    split: str = "test",
    split_set: str | None = None,
    eroded: bool = False,
) -> dict[str, Any]:
    """Score runs or folders of maps, and compare each with the first.

    A run's maps are predicted with its model's defaults, and kept in the cache.
    """
    if len(results) < 2:
        raise InputError("compare needs at least two runs or folders of maps")
    data, labels = load_dataset(dataset, split_set), "eroded" if eroded else "full"
    counts = [
        scene_confusions([evaluate(data, _maps(as_path(r), data, split), split=split)], labels)
        for r in results
    ]
    metrics = METRICS + (("mean_f1_without_clutter",) if data.table.is_isprs else ())
    rows: list[dict[str, Any]] = []
    for name, own in zip(results, counts, strict=True):
        row: dict[str, Any] = {"name": str(name)} | {
            m: float(metric_of(own.sum((0, 1)), m)) for m in metrics
        }
        if rows:
            row["difference"] = {m: paired_difference(counts[0], own, m)._asdict() for m in metrics}
        rows.append(row)
    return {
        "split": split,
        "labels": labels,
        "scenes": counts[0].shape[1],
        "metrics": list(metrics),
        "results": rows,
    }


def _maps(source: Path, dataset: Dataset, split: str) -> Path:
    if not (source / "run.json").is_file():
        return source
    files = [model_file(source), *(file for scene in dataset.split(split) for file in scene.inputs)]
    stamps = [(file.resolve(), file.stat().st_mtime_ns) for file in files if file.exists()]
    folder = (
        cache_folder("maps")
        / hashlib.sha256(repr([stamps, dataset.bands]).encode()).hexdigest()[:24]
    )
    rsseg_tf.predict(source, dataset, folder, split=split)
    return folder


def format_comparison(comparison: Mapping[str, Any]) -> str:
    rows = [
        [
            row["name"],
            metric,
            f"{row[metric]:.4f}",
            Difference(**row["difference"][metric]).text() if "difference" in row else "",
        ]
        for metric in comparison["metrics"]
        for row in comparison["results"]
    ]
    heading = (
        f"{comparison['scenes']} {comparison['split']} scene(s), {comparison['labels']} labels. "
        "Intervals: 95 %, paired bootstrap over scenes."
    )
    header = ["result", "score", "value", "difference from the first"]
    return f"{heading}\n{table(header, rows, left=4)}"
