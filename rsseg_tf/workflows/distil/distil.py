"""`distil`: from a model and imagery without labels to a run of a small, fast network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.image_input import ImageInput
from rsseg_tf.inference.options import ImageOptions
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.inference.speed import pixels_per_second
from rsseg_tf.raster.reading.stamps import image_key
from rsseg_tf.support.cache_space import using_cache
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.remote.remote_file import pure_path
from rsseg_tf.training.data.teacher import Teacher
from rsseg_tf.training.job import TrainingJob
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.choice import RecipeRequest, given_keys
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.unlabelled.blocks import train_and_val_blocks
from rsseg_tf.workflows.distil.replay import replay_blocks

if TYPE_CHECKING:
    from rsseg_tf.training.plan import Plan

# `quick` with the network of `lite`. The teacher's probabilities already show its Dice loss, and
# the ground that is left out is scored once, so that it chooses nothing.
STUDENT = {"model": "lite_unet", "bank.crop": 160, "loss.dice": 0, "validate_every": 10**9}
# It sees the very imagery that it will map, and follows its teacher better at that scale and grain.
STUDENT |= {"augment.scale": (1, 1), "augment.haze": 0, "augment.sharpness": 0, "augment.noise": 0}
INHERITED_KEYS = ("inputs", "pixel_size", "shrink", "objects", "fine_tune", "split_set", "epochs")
STRIDE = 16  # the student's


@spelt_out
def distil(
    model: StrPath,
    images: StrPath | Sequence[StrPath] | Dataset,
    out: StrPath,
    *,
    split: str | None = None,
    split_set: str | None = None,
    given_only: bool = False,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    silence: Sequence[str] = (),
    overwrite: bool = False,
    **options: Unpack[ImageOptions],
) -> Path:
    """Train the small network of `lite` on what `model` says of `images`; return its run folder.

    The images need no labels, and are given as to `predict`; of a dataset, all scenes are taken
    unless `split` names some. The training imagery of the model's run is added if it is at hand,
    unless `given_only` is set. `overrides` sets recipe keys. The same call resumes a stopped run.
    How well the two models agree, and their speeds, are in run.json under "student".
    """
    given = given_keys({"steps": steps, "minutes": minutes, "seed": seed}, overrides)
    if fixed := [key for key in given if key.split(".")[0] in INHERITED_KEYS]:
        raise InputError(f"--set {listing(fixed)}: has no meaning for a student")
    sources, run = ImageInput.of(images, options, split, split_set), Run(as_path(out))
    predictor = Predictor.load(model, sources.dataset)
    if pure_path(predictor.engine.path.resolve()).is_relative_to(run.path.resolve()):
        raise InputError(f"{run.path}: holds the model to learn from; choose another --out")
    run.check_usable()
    silenced = [*silence, *(sources.dataset.silence if sources.dataset else ())]
    unit = math.lcm(STRIDE, predictor.metadata.stride)
    # The teacher knows tiles of this size.
    own = STUDENT | {"tile": -(-predictor.metadata.tile // unit) * unit}
    recipe, fallback = run.recipe_for(RecipeRequest("quick", own | given), run.resumes(overwrite))
    recipe = recipe.model_copy(update={"pixel_size": "native"})
    teacher = Teacher(
        predictor.engine.path,
        predictor.engine.digest,
        predictor.metadata,
        partial(_soft_labels, predictor),
    )

    def plan(begun: Recipe | None) -> "Plan":
        from rsseg_tf.training.plan import student_plan

        train, val = train_and_val_blocks(predictor, scenes, recipe.tile)
        replay = [] if given_only else replay_blocks(predictor, scenes, recipe.tile)
        made = student_plan(teacher, train, replay, val, recipe, begun)
        return made.having_seen(image_key(scene.image) for scene in scenes)

    with keeping_findings(silenced), using_cache():
        scenes = sources.scenes(predictor.metadata, "all")
        TrainingJob(run, recipe, fallback, plan, overwrite, alone=True).execute()
        if "student" not in run.record():
            run.update_record({"student": _compared(predictor, run)})
    note(_report(run.record()["student"]))
    return run.path


def _soft_labels(predictor: Predictor, tile: np.ndarray) -> np.ndarray:
    grid = predictor.grid._replace(window=len(tile), margin=None)
    network = replace(predictor, grid=grid, tta=False, objects=True).sliding_window().network
    return network([tile], [(slice(None), slice(None))], [None])[0]


def _compared(teacher: Predictor, run: Run) -> dict[str, float]:
    last = run.history()[-1]
    student = Predictor.load(run.path)
    keys = {"agreement": "val_overall_accuracy", "mean_iou": "val_mean_iou", "f1": "val_point_f1"}
    return {key: float(last[column]) for key, column in keys.items() if last.get(column)} | {
        "teacher_pixels_per_second": round(pixels_per_second(teacher)),
        "pixels_per_second": round(pixels_per_second(student)),
    }


def _report(found: Mapping[str, float]) -> str:
    ours, theirs = found["pixels_per_second"], found["teacher_pixels_per_second"]
    parts = [f"the points with an F1 of {found['f1']:.3f}"] if "f1" in found else []
    if "agreement" in found:
        share, mean_iou = found["agreement"], found["mean_iou"]
        parts.insert(0, f"{share:.1%} of the pixels, with a mean IoU of {mean_iou:.3f}")
    return (
        "on ground that was left out, the student agrees with its teacher on "
        f"{', and on '.join(parts) or 'finding no point'}\n"
        f"speed in million px a second: student {ours / 1e6:.3g}, teacher {theirs / 1e6:.3g}; "
        f"the student is {ours / theirs:.1f} times as fast"
    )
