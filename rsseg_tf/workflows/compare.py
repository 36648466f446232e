"""`compare`: several results in one table, each with its difference from the first."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError, listing, without_secrets
from rsseg_tf.evaluation.differences import (
    POINT_F1,
    Difference,
    metric_of,
    paired_difference,
    unit_confusions,
)
from rsseg_tf.evaluation.evaluate import evaluate
from rsseg_tf.evaluation.scores import unit_points
from rsseg_tf.inference.options import PredictOptions
from rsseg_tf.inference.predict import predict
from rsseg_tf.inference.predictor import Predictor, grid_of
from rsseg_tf.raster.reading.stamps import file_stamps
from rsseg_tf.saved.files import model_file, read_metadata
from rsseg_tf.support.cache_folder import cache_folder
from rsseg_tf.support.cache_space import claim, trim, using_cache
from rsseg_tf.support.console import table
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.training.recipe import Recipe, load_recipe

METRICS = ("overall_accuracy", "mean_f1", "mean_iou")
OBJECTS = "objects.gpkg"  # in a folder of maps, its points


def compare(
    dataset: StrPath | Dataset,
    results: Sequence[StrPath],
    *,
    split: str = "test",
    split_set: str | None = None,
    eroded: bool = False,
    recipe: StrPath | Recipe | None = None,
    window: int | None = None,
    overlap: float | None = None,
    tta: bool | None = None,
    refine: str | None = None,
    silence: Sequence[str] = (),
) -> dict[str, Any]:
    """Score runs, models or folders of maps, and compare each with the first.

    All models map the scenes by one protocol, which the result gives under "protocol". It is that
    of the first model, or the `predict` keys and the `split_set` of a `recipe`. `window`,
    `overlap`, `tta` and `refine` change it. Unless a window is set, each model keeps its own, as a
    network with global pooling is right only at that size. The maps are kept in the cache.

    Classes with points are compared by their mean F1, at `evaluate`'s default distance. A folder
    of maps must then hold its points as `objects.gpkg`.
    """
    if len(results) < 2:
        raise InputError("compare needs at least two runs or folders of maps")
    chosen = None if recipe is None else load_recipe(recipe)
    data = load_dataset(dataset, split_set or (chosen.split_set if chosen else None))
    sources, labels = list(map(as_source, results)), "eroded" if eroded else "full"
    models = [source for source in sources if _is_model(source)]
    given: PredictOptions = {"window": window, "overlap": overlap, "tta": tta, "refine": refine}
    if not models and any(value is not None for value in given.values()):
        raise InputError(
            "--window, --overlap, --tta and --refine need a run or a model to map with"
        )
    with using_cache(), keeping_findings(silence) as log:
        options = _common_options(models, data, chosen, given) if models else given
        predictors = {model: Predictor.load(model, data, **options) for model in models}
        maps = (
            _maps(own, predictors[own], data, split, options) if own in models else own
            for own in sources
        )
        scores = [_scores(data, folder, split) for folder in maps]
    counts, by_blocks = dict[str, list[np.ndarray]](), "blocks" in scores[0]
    if "full" in scores[0]:
        confusions, _ = unit_confusions([[own] for own in scores], labels)
        is_isprs = "mean_f1_without_clutter" in scores[0]["full"]
        counts = dict.fromkeys(METRICS + ("mean_f1_without_clutter",) * is_isprs, confusions)
    if points := scores[0].get("points", {}):
        counts[POINT_F1] = [unit_points(own, by_blocks)[None] for own in scores]
    rows: list[dict[str, Any]] = []
    for number, (name, source) in enumerate(zip(results, sources, strict=True)):
        row: dict[str, Any] = {"name": without_secrets(str(name))} | {
            m: float(metric_of(own[number].sum((0, 1)), m)) for m, own in counts.items()
        }
        row["window"] = predictors[source].grid.window if source in models else None
        if rows:
            row["difference"] = {
                m: paired_difference(own[0], own[number], m)._asdict() for m, own in counts.items()
            }
        rows.append(row)
    return {
        "split": split,
        "labels": labels if "full" in scores[0] else None,
        "scenes": len(data.split(split)),
        "blocks": int(next(iter(counts.values()))[0].any((0, 2, 3)).sum()) if by_blocks else None,
        "protocol": _protocol(predictors[models[0]], options["window"]) if models else None,
        "classes": list(scores[0].get("full", {}).get("classes", ())),
        "points": {name: {k: own[k] for k in ("within", "unit")} for name, own in points.items()},
        "findings": log.as_data(),
        "metrics": list(counts),
        "results": rows,
    }


def _scores(dataset: Dataset, maps: InputPath, split: str) -> dict[str, Any]:
    objects = maps / OBJECTS if dataset.table.point_indices else None
    if objects and not objects.is_file():
        raise InputError(
            f"{maps}: has no {OBJECTS} with its points; write that with `predict --objects`, or "
            "give the run"
        )
    return evaluate(dataset, maps, split=split, objects=objects, blocks=True)


def _is_model(source: InputPath) -> bool:
    return source.suffix in (".keras", ".onnx") or (source / "run.json").is_file()


def _common_options(
    models: Sequence[InputPath], dataset: Dataset, recipe: Recipe | None, given: PredictOptions
) -> PredictOptions:
    """Return the options under which every model maps alike, whatever its own defaults are."""
    metadata = [read_metadata(model_file(model)) for model in models]
    wanted, options = recipe.predict if recipe else metadata[0].predict, given.copy()
    if recipe and given["window"] is None:
        options["window"] = wanted.window
    if given["tta"] is None:
        options["tta"] = wanted.tta
    # A margin suits only a network that was given one, while any can be blended.
    margins = {grid_of(own).margin for own in metadata}
    if given["overlap"] is None and (wanted.margin is None or margins != {wanted.margin}):
        options["overlap"] = wanted.overlap
    if given["refine"]:
        options["crf"] = {"engine": wanted.crf_engine}
        first = Predictor.load(models[0], dataset, **options)
        assert first.crf
        options["crf"] = first.crf.model_dump()
    return options


def _protocol(predictor: Predictor, window: int | None) -> dict[str, Any]:
    grid = predictor.grid
    return {
        "window": window,
        "overlap": grid.overlap if grid.margin is None else None,
        "margin": grid.margin,
        "tta": predictor.tta,
        "refine": predictor.method,
        "crf": predictor.crf and predictor.crf.model_dump(mode="json"),
    }


def _maps(
    model: InputPath, predictor: Predictor, dataset: Dataset, split: str, options: PredictOptions
) -> InputPath:
    scenes = dataset.split(split)
    stamps = file_stamps([model_file(model), *(file for s in scenes for file in s.inputs)])
    engine = predictor.engine  # whose digest also covers a plugin's layers
    how = engine.digest, engine.precision, _protocol(predictor, predictor.grid.window)
    folder = cache_folder("maps") / digest_of(stamps, dataset.bands, scenes, how)[:24]
    claim(folder)
    if dataset.table.point_indices:
        options = options | {"objects": folder / OBJECTS, "overwrite": True}
    predict(model, dataset, folder, **options | {"split": split})
    trim()
    return folder


def _protocol_lines(comparison: Mapping[str, Any]) -> Iterator[str]:
    rows = comparison["results"]
    if protocol := comparison["protocol"]:
        sides = listing((row["window"] for row in rows if row["window"]), len(rows))
        windows = f"its own windows ({sides} px)"
        windows = f"windows of {protocol['window']} px" if protocol["window"] else windows
        joined = f"a margin of {protocol['margin']} px"
        joined = f"an overlap of {protocol['overlap']:g}" if protocol["margin"] is None else joined
        crf = f"{protocol['refine']} with the first model's settings"
        yield (
            f"Every model maps with {windows}, {joined}, {'' if protocol['tta'] else 'no '}"
            f"test-time augmentation, and {crf if protocol['refine'] else 'no CRF'}."
        )
        if folders := [row["name"] for row in rows if not row["window"]]:
            yield f"Scored as they are, however they were made: the maps in {listing(folders)}."
    if classes := comparison["classes"]:
        yield (
            "The pixels that the dataset ignores are left out for all. "
            f"Means are over those of its classes that occur: {listing(classes, 12)}."
        )
    for name, own in comparison.get("points", {}).items():
        yield f"Points of {name} are matched one to one within {own['within']:g} {own['unit']}."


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
    labels = f", {comparison['labels']} labels" if comparison["labels"] else ""
    heading = (
        f"{comparison['scenes']} {comparison['split']} scene(s){labels}. "
        f"Intervals: 95 %, paired bootstrap over {units}."
    )
    header = ["result", "score", "value", "difference from the first"]
    return "\n".join([heading, *_protocol_lines(comparison), table(header, rows, left=4)])
