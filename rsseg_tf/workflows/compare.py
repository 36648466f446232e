"""`compare`: several results in one table, each with its difference from the first."""

from collections.abc import Mapping, Sequence
from typing import Any

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError, without_secrets
from rsseg_tf.evaluation.differences import (
    Difference,
    metric_of,
    paired_difference,
    unit_confusions,
)
from rsseg_tf.evaluation.evaluate import evaluate
from rsseg_tf.inference.predict import predict
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.saved.files import model_file
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claim, trim, using_cache
from rsseg_tf.support.console import table
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source

METRICS = ("overall_accuracy", "mean_f1", "mean_iou")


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
    with using_cache():
        maps = (_maps(as_source(result), data, split) for result in results)
        scores = [[evaluate(data, folder, split=split, blocks=True)] for folder in maps]
    counts, unit = unit_confusions(scores, labels)
    metrics = METRICS + (("mean_f1_without_clutter",) if data.table.is_isprs else ())
    rows: list[dict[str, Any]] = []
    for name, own in zip(results, counts, strict=True):
        row: dict[str, Any] = {"name": without_secrets(str(name))} | {
            m: float(metric_of(own.sum((0, 1)), m)) for m in metrics
        }
        if rows:
            row["difference"] = {m: paired_difference(counts[0], own, m)._asdict() for m in metrics}
        rows.append(row)
    return {
        "split": split,
        "labels": labels,
        "scenes": len(data.split(split)),
        "blocks": int(counts[0].any((0, 2, 3)).sum()) if unit == "blocks" else None,
        "metrics": list(metrics),
        "results": rows,
    }


def _maps(source: InputPath, dataset: Dataset, split: str) -> InputPath:
    if source.suffix not in (".keras", ".onnx") and not (source / "run.json").is_file():
        return source
    scenes = dataset.split(split)
    stamps = file_stamps([model_file(source), *(file for s in scenes for file in s.inputs)])
    precision = Predictor.load(source, dataset).engine.precision
    folder = cache_folder("maps") / digest_of(stamps, dataset.bands, scenes, precision)[:24]
    claim(folder)
    predict(source, dataset, folder, split=split)
    trim()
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
    units = f"{comparison['blocks']} blocks of ground" if comparison.get("blocks") else "scenes"
    heading = (
        f"{comparison['scenes']} {comparison['split']} scene(s), {comparison['labels']} labels. "
        f"Intervals: 95 %, paired bootstrap over {units}."
    )
    header = ["result", "score", "value", "difference from the first"]
    return f"{heading}\n{table(header, rows, left=4)}"
