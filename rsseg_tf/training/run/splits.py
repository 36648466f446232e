"""The scenes that a run trains and validates on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rsseg_tf.audit.checks import check_dataset
from rsseg_tf.audit.leakage import separated
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.upgrade import kept_shared_ground, upgraded_blocks


def training_data(dataset: Dataset, run: Run | None = None, objects: bool | None = None) -> Dataset:
    """Check a dataset, and return it without held-out ground in `train` and `val`.

    A stopped `run` gets the splits that it began with. A finished one gets today's, so that a
    change shows. `objects` is the recipe's.
    """
    record, findings = run.record() if run else {}, list[Finding]()
    if run and not (record.get("finished") and run.model.exists()):
        dataset = _as_begun(dataset, run, record)
    elif not (run and kept_shared_ground(record)):
        dataset, findings = separated(dataset)
    check_dataset(dataset, run is None, objects)
    report_findings(findings)
    return dataset


def _as_begun(dataset: Dataset, run: Run, record: Mapping[str, Any]) -> Dataset:
    begun = {name: tuple(dict.fromkeys(ids)) for name, ids in record["scenes"].items() if ids}
    home = {scene_id: name for name, ids in begun.items() for scene_id in ids}
    if lost := [scene_id for scene_id in home if scene_id not in dataset.scenes]:
        raise InputError(
            f"{run.path}: was trained on other data: {dataset.path} no longer has "
            f"{listing(lost)}; put them back, or pass --overwrite to start again"
        )
    blocks = upgraded_blocks(record, dataset)
    scenes = {i: replace(dataset.scenes[i], blocks=blocks.get(i, ())) for i in home}
    today = {scene_id: name for name, ids in dataset.splits.items() for scene_id in ids}
    learnt = [i for i, name in today.items() if name in ("train", "val")]
    if others := [i for i in dict.fromkeys([*home, *learnt]) if home.get(i) != today.get(i)]:
        then = (f"{i} in {home.get(i, 'neither train nor val')}" for i in others)
        remark = f"goes on with the splits that it began with, which have {listing(then, 3)}"
        note(Finding("unused-scene", remark, others, run.path))
    if kept_shared_ground(record) and (shared := separated(dataset)[1]):
        ids = [scene_id for own in shared for scene_id in own.scenes]
        remark = f"began with splits that share ground ({listing(ids, 4)}), and goes on with them"
        note(Finding("split-overlap", f"{remark}, so its held-out scores leak", ids, run.path))
    rest = {
        name: tuple(i for i in ids if i not in home)
        for name, ids in dataset.splits.items()
        if name not in ("train", "val")
    }
    return replace(dataset, scenes=dataset.scenes | scenes, splits=begun | rest)
