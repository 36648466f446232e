"""From a recipe and a dataset to a training in which every value is decided."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import keras
import numpy as np

from rsseg_tf import models
from rsseg_tf.audit.labels import absent_classes
from rsseg_tf.datasets.cache import CachedScene, cache_scenes
from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.scene import HEIGHTS, Bounds
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.digest import digest_of
from rsseg_tf.training.data.channels import channels_of
from rsseg_tf.training.data.samplers import GridSampler, Sampler, Share, make_sampler
from rsseg_tf.training.data.teacher import Teacher
from rsseg_tf.training.data.view import training_view
from rsseg_tf.training.network import choose_network
from rsseg_tf.training.recipe import OWN_NETWORKS, Inputs, Recipe, load_recipe
from rsseg_tf.training.recipe.auto_values import with_auto_values
from rsseg_tf.training.recipe.object_sizes import choose_heat_maps, measure_objects
from rsseg_tf.training.recipe.pixel_size import with_pixel_size
from rsseg_tf.training.recipe.sources import fine_tune_source
from rsseg_tf.training.recipe.survey import Survey
from rsseg_tf.training.step.losses import CLASS_WEIGHTS


@dataclass(frozen=True)
class Plan:
    dataset: Dataset | None  # a student has a teacher instead
    recipe: Recipe
    metadata: ModelMetadata
    train: list[CachedScene]
    val: list[CachedScene]
    shares: list[Share[CachedScene]]  # all that tiles are drawn from
    sampler: Sampler[CachedScene]
    # Float32 and on one device: it is validated and saved, while a copy of it is trained.
    network: keras.Model
    teacher: Teacher | None = None
    view: View | None = None  # in which the dataset's scenes are read
    pseudo_labelled: Sequence[CachedScene] = ()

    @property
    def steps(self) -> int:
        assert self.recipe.steps is not None
        return self.recipe.steps

    def having_seen(self, keys: Iterable[str]) -> "Plan":
        """Return the plan of a model that also learns from these images, without their labels."""
        seen = tuple(sorted({*self.metadata.unlabelled, *keys}))
        return replace(self, metadata=self.metadata.model_copy(update={"unlabelled": seen}))

    @property
    def class_weights(self) -> np.ndarray:
        if weigh := CLASS_WEIGHTS.get(self.recipe.loss.class_weights):
            return weigh(np.array([scene.class_counts for scene in self.train]))
        return np.ones(len(self.metadata.learnt_names), np.float32)

    @property
    def data_facts(self) -> tuple[list[list[str]], list[str]]:
        """The hashes of the pixels that are trained and validated on, and the classes' names."""
        pixels = [[scene.digest for scene in split] for split in (self.train, self.val)]
        if self.teacher:  # whose labels of `val` may differ from machine to machine by rounding
            pixels[1] = [self.teacher.sha256]
        pixels[0] += [block.digest for block in self.pseudo_labelled]
        return pixels, self.metadata.table.names

    @property
    def data_digest(self) -> str:
        return digest_of(*self.data_facts)

    @property
    def scene_ids(self) -> dict[str, list[str]]:
        return {"train": [s.id for s in self.train], "val": [s.id for s in self.val]}

    @property
    def scene_blocks(self) -> dict[str, tuple[Bounds | str, ...]]:
        """The blocks of those scenes that have any, such as what is not held out of a scene."""
        scenes = self.dataset.scenes if self.dataset else {}
        used = (scenes[part.id] for part in self.train + self.val if part.id in scenes)
        return {scene.id: scene.blocks for scene in used if scene.blocks}


def make_plan(dataset: Dataset, recipe: Recipe, begun: Recipe | None = None) -> Plan:
    """Check the recipe against the dataset and the network, and decode the scenes.

    `begun` is the stored recipe of the run that is resumed, whose weights need not be there now.
    """
    source = fine_tune_source(recipe)
    if source is not None:
        inherited = {"model": source.model, "model_options": source.model_options}
        recipe = load_recipe(recipe, inherited | {"pretrained": None})
    scenes = dataset.split("train", labelled=True)
    held_out = dataset.split("val", labelled=True) if dataset.splits.get("val") else []
    bands, heights = choose_inputs(dataset, recipe.inputs, heights_of(scenes))
    with_boundaries = _learns_objects(dataset, recipe)

    # Built before the scenes are decoded, so that a mistake in the recipe shows at once.
    classes = dataset.table.learnt_count(with_boundaries)
    chosen = choose_network(recipe, classes, bands, len(heights), begun, source)
    recipe, network, rgb = chosen.recipe, chosen.network, chosen.rgb
    stride = models.stride_of(network)

    survey = Survey(dataset)
    recipe = with_pixel_size(survey, recipe, source)
    view = training_view(survey, recipe, bands, heights)
    objects = measure_objects(survey, view, with_boundaries)
    heat_maps = choose_heat_maps(survey, view, recipe.point_sigma)
    del survey  # its samples are large
    sigmas = tuple(own.sigma for own in heat_maps.values())
    view = replace(view, rim=objects.boundary_width, sigmas=sigmas)
    cached = cache_scenes(dataset, scenes + held_out, view)
    train_ids = {scene.id for scene in scenes}
    train = [part for part in cached if part.id in train_ids]
    val = [part for part in cached if part.id not in train_ids]
    _check_labels(dataset, train, val)
    recipe = with_auto_values(recipe, train, stride)
    channels = channels_of(bands + heights, train, rgb, source, dataset.path)
    shares = [Share(train, 1.0)]
    sampler = make_sampler(shares, recipe.crop, recipe.sampling, recipe.seed)
    if isinstance(sampler, GridSampler) and sampler.unlabelled:
        note(f"{sampler.unlabelled} grid tile(s) have no labelled pixel and are left out")
    epochs_in_steps = math.ceil((recipe.epochs or 0) * sampler.tiles_per_epoch / recipe.batch_size)
    resolved = chosen.recipe_keys | {
        "inputs": {"bands": bands, "heights": heights, "required": True},
        "steps": recipe.steps or epochs_in_steps or None,  # by `minutes`, once a step is timed
    }
    recipe = load_recipe(recipe, resolved)
    metadata = ModelMetadata(
        **chosen.metadata_fields,
        dataset_bands=dataset.bands,
        bands=tuple(channels[: len(bands)]),
        heights=tuple(channels[len(bands) :]),
        table=dataset.table,
        pixel_size=view.pixel_size,
        shrink=view.shrink,
        units={name: view.units[name] for name in bands + heights if name in view.units},
        rim=objects.boundary_width,
        smallest=objects.smallest,
        heat_maps=heat_maps,
        flat_ground=any(scene.keep_border for scene in scenes),
        unlabelled=source.unlabelled if source else (),
        tile=recipe.tile,
        predict=recipe.predict,
    )
    metadata = _with_windows(metadata, recipe)
    return Plan(dataset, recipe, metadata, train, val, shares, sampler, network, view=view)


def student_plan(
    teacher: Teacher,
    given: list[CachedScene],
    replay: list[CachedScene],
    val: list[CachedScene],
    recipe: Recipe,
    begun: Recipe | None,
) -> Plan:
    """Plan a network that reads images as its teacher does, and has its classes and objects.

    However many `replay` blocks there are, half of the tiles or more are of the `given`.
    """
    metadata, bands, train = teacher.metadata, len(teacher.metadata.bands), given + replay
    classes, heights = len(metadata.learnt_names), len(metadata.heights)
    chosen = choose_network(recipe, classes, metadata.band_names, heights, begun)
    network, rgb = chosen.network, chosen.rgb
    recipe = with_auto_values(chosen.recipe, train, models.stride_of(network))
    recipe = load_recipe(recipe, chosen.recipe_keys)
    channels = channels_of(
        metadata.band_names + metadata.height_names, train, rgb, None, train[0].id
    )
    own = chosen.metadata_fields | {
        "bands": tuple(channels[:bands]), "heights": tuple(channels[bands:]), "tile": recipe.tile,
        "predict": recipe.predict,
    }  # fmt: skip
    few, many = (sum(sum(s.class_counts) for s in scenes) for scenes in (given, replay))
    part = max(0.5, few / (few + many))
    shares = [share for share in (Share(given, part), Share(replay, 1 - part)) if share.items]
    sampler = make_sampler(shares, recipe.crop, recipe.sampling, recipe.seed)
    metadata = _with_windows(metadata.model_copy(update=own), recipe)
    return Plan(None, recipe, metadata, train, val, shares, sampler, network, teacher)


def choose_inputs(
    dataset: Dataset, inputs: Inputs, offered: Sequence[str], quiet: bool = False
) -> tuple[list[str], list[str]]:
    """Return the bands and heights to train on."""
    bands = list(inputs.bands or dataset.bands)
    wanted = offered if inputs.heights is None else inputs.heights
    heights = [kind for kind in HEIGHTS if kind in wanted and kind in offered]
    lacking = [band for band in bands if band not in dataset.bands]
    missing = lacking + [kind for kind in wanted if kind not in offered]
    if missing and inputs.required:
        raise InputError(
            f"{dataset.path}: the recipe's inputs need {listing(missing)}, but the dataset has "
            f"{listing([*dataset.bands, *offered], 20)}"
        )
    bands = list(dataset.bands) if lacking else bands
    if missing and not quiet:
        note(f"the dataset has no {listing(missing)}: training on {listing(bands + heights, 20)}")
    return bands, heights


def _with_windows(metadata: ModelMetadata, recipe: Recipe) -> ModelMetadata:
    whole = metadata.has_attention and recipe.predict.window in (None, recipe.tile)
    return metadata.model_copy(update={"whole_windows": whole})


def _learns_objects(dataset: Dataset, recipe: Recipe) -> bool:
    wanted = recipe.model in OWN_NETWORKS if recipe.objects is None else recipe.objects
    if dataset.table.learnt_count(wanted) > limits.CLASSES:
        raise InputError(
            f"{dataset.path}: a class with `objects` counts twice towards the limit of "
            f"{limits.CLASSES} classes; mark fewer"
        )
    return wanted and bool(dataset.table.object_indices)


def _check_labels(dataset: Dataset, train: list[CachedScene], val: list[CachedScene]) -> None:
    for name, scenes in (("train", train), ("val", val)):
        if scenes and not any(any(scene.class_counts) for scene in scenes):
            raise InputError(f"{dataset.path}: split '{name}' has no labelled pixel")
    counts = np.sum([scene.class_counts for scene in train], 0)
    table = dataset.table
    if len(counts) > len(table):
        counts[table.object_indices] += counts[len(table) :]
    report_findings(absent_classes(dataset, [counts]))
