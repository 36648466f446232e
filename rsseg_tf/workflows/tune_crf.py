"""`tune-crf`: choosing CRF parameters on the validation split, and storing them in the run."""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from rsseg_tf.audit.checks import audit_scenes
from rsseg_tf.crf.blocks import Guide
from rsseg_tf.crf.settings import FORMAT, METHODS, TUNED_FILE, CrfSettings, choose_settings
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.evaluation.scores import summarise
from rsseg_tf.inference.domain_shift import remarks
from rsseg_tf.inference.predictor import InputPixels, Predictor
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import progress, report_findings, table
from rsseg_tf.support.findings.finding import about, keeping_findings, silenced_stops
from rsseg_tf.support.outputs import StrPath, as_path, write_text
from rsseg_tf.workflows import crf_search
from rsseg_tf.workflows.manifest import Manifest

METRICS = ("overall_accuracy", "mean_iou", "mean_f1")
SAMPLE_SIDE, SAMPLE_PIXELS = 512, 6_000_000


def tune_crf(
    run: StrPath,
    dataset: StrPath | Dataset,
    *,
    split: str = "val",
    split_set: str | None = None,
    metric: str = "mean_iou",
    methods: Sequence[str] = METHODS,
    pixels: int = SAMPLE_PIXELS,
    settings: Mapping[str, Any] | None = None,
    engine: str = "auto",
    overwrite: bool = False,
    silence: Sequence[str] = (),
) -> dict[str, Any]:
    """Search each method's parameters on up to `pixels` of a split; store and return the result.

    Its "best" is a method, or "none" if neither beats the unrefined map. `settings` fixes the
    start of the search, and what it does not vary. Stored parameters that have been edited are
    replaced only with `overwrite`. `silence` lists the codes of stops that you have checked.
    """
    with keeping_findings(silence):
        folder, data = as_path(run), load_dataset(dataset, split_set)
    if not folder.is_dir():
        raise InputError(f"{folder}: not a run folder")
    manifest = Manifest(folder / ".rsseg-tf-tune-crf", [TUNED_FILE])
    if not overwrite and manifest.changed():
        raise InputError(
            f"{folder / TUNED_FILE}: may have been edited; pass --overwrite to replace it"
        )
    if len(data.table.area_indices) == 1:
        raise InputError(
            f"{data.path}: has only points, and a CRF refines the boundaries between areas; "
            "predict without --refine"
        )
    if metric not in METRICS:
        raise InputError(unknown("metric", metric, METRICS))
    if split in ("test", "all"):
        raise InputError(
            "parameters are never tuned on test scenes; give the dataset a `val` split"
        )
    scenes = data.split(split, labelled=True)
    predictor = Predictor.load(folder, data, engine=engine)
    if (names := data.table.names) != predictor.metadata.table.names:
        raise InputError(
            f"{data.path}: has the classes {listing(names)}, unlike the model of {folder}"
        )
    starts = {
        m: choose_settings(m, {}, settings, predictor.metadata.predict.crf_engine) for m in methods
    }
    with keeping_findings(silence) as log:
        log.silence(data.silence)
        samples = _samples(predictor, data, scenes, starts[methods[0]], pixels)
        silenced = silenced_stops()

    def score(method: str | None, candidate: CrfSettings) -> float:
        advance()
        scores = summarise(crf_search.confusion_of(samples, method, candidate), names)
        if metric == "overall_accuracy":
            return float(scores[metric])
        # Over the classes in the truth, or removing one stray pixel would outweigh real gains.
        present = [own for own in scores["classes"].values() if own["pixels"]]
        return float(np.mean([own[metric.removeprefix("mean_")] for own in present]))

    with progress("tuning", 1 + sum(map(crf_search.trials, methods))) as advance:
        unrefined, found = score(None, CrfSettings()), dict[str, dict[str, Any]]()
        for method, start in starts.items():
            best, value = crf_search.search(method, start, partial(score, method))
            found[method] = {
                "score": value,
                "gain": value - unrefined,
                "settings": best.model_dump(mode="json"),
            }
    winner = max(found, key=lambda method: found[method]["gain"])
    result = {
        "format": FORMAT,
        "model": predictor.engine.digest,
        "split": split,
        "pixels": sum(int((sample.truth != IGNORE).sum()) for sample in samples),
        "metric": metric,
        "unrefined": unrefined,
        "best": winner if found[winner]["gain"] > 0 else "none",
        "methods": found,
    } | ({"silenced": silenced} if silenced else {})
    write_text(folder / TUNED_FILE, json.dumps(result, indent=2) + "\n")
    manifest.record()
    return result


def _samples(
    predictor: Predictor,
    dataset: Dataset,
    scenes: Sequence[Scene],
    settings: CrfSettings,
    pixels: int,
) -> list[crf_search.Sample]:
    """Predict labelled blocks, drawn at random from the scenes if they hold more than `pixels`."""
    labelled, found = [], audit_scenes(dataset, scenes)
    for scene in scenes:
        with ExitStack() as stack:
            reader = SceneReader(stack, scene)
            labels = reader.labels(dataset.table)
            labelled += [
                (scene, box)
                for part in reader.require_region()
                for box in part.blocks(SAMPLE_SIDE)
                if ((labels.read(box) != IGNORE) & reader.region.mask(box)).any()
            ]
            found += about(scene.id, labels.verdict())
            found += remarks(predictor.metadata, predictor.open(stack, scene))
    report_findings(found)
    if not labelled:
        raise InputError(f"{dataset.path}: the scenes to tune on have no labelled pixel")
    order = np.random.default_rng(0).permutation(len(labelled))
    count = 1 + np.searchsorted(np.cumsum([labelled[i][1].area for i in order]), pixels)
    chosen, samples = [labelled[index] for index in np.sort(order[:count])], []
    for scene, entries in groupby(chosen, lambda entry: entry[0]):
        with ExitStack() as stack:
            source, reader = InputPixels.of(predictor.open(stack, scene)), SceneReader(stack, scene)
            labels, guide = reader.labels(dataset.table), Guide(source.image, settings)
            for _, box in entries:
                strips = [values for _, values in predictor.strips(source, box)]
                truth = np.where(reader.region.mask(box), labels.read(box), np.uint8(IGNORE))
                samples.append(crf_search.Sample(np.concatenate(strips, 1), guide.read(box), truth))
    return samples


def format_tuning(result: Mapping[str, Any]) -> str:
    rows = [("none", "", f"{result['unrefined']:.4f}", "")]
    for method, entry in result["methods"].items():
        values = ", ".join(
            f"{key} {entry['settings'][key]:g}" for key in crf_search.CANDIDATES[method]
        )
        rows.append((method, values, f"{entry['score']:.4f}", f"{entry['gain']:+.4f}"))
    advice = f"Best: predict with --refine {result['best']}."
    if result["best"] == "none":
        advice = "No refinement is best: predict without --refine."
    header = ("refinement", "parameters", f"{result['split']} {result['metric']}", "gain")
    return f"{table(header, rows, left=2)}\n{advice}"
