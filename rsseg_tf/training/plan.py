"""From a recipe and a dataset to a training in which every value is decided."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np

from rsseg_tf import models
from rsseg_tf.audit.scenes import absent_classes
from rsseg_tf.datasets.cache import CachedScene, cache_scenes
from rsseg_tf.datasets.dataset import Dataset, heights_of
from rsseg_tf.errors import InputError, listing
from rsseg_tf.models.graph_builder import DEFERRED, Rgb, Weights
from rsseg_tf.models.layers.inputs import check_size
from rsseg_tf.models.registry import HEAD_WEIGHTS, layout_option, typed_options, variant_options
from rsseg_tf.raster.reading.image import colour_channels
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.digest import digest_of
from rsseg_tf.training.data.channels import channels_of
from rsseg_tf.training.data.samplers import GridSampler, Sampler, make_sampler
from rsseg_tf.training.data.teacher import Teacher
from rsseg_tf.training.data.view import training_view
from rsseg_tf.training.devices.memory_budget import ChannelCounts
from rsseg_tf.training.recipe import OWN_NETWORKS, Inputs, Recipe, load_recipe
from rsseg_tf.training.recipe.auto_values import with_auto_values
from rsseg_tf.training.recipe.object_sizes import measure_objects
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
    sampler: Sampler
    # Float32 and on one device: it is validated and saved, while a copy of it is trained.
    network: keras.Model
    teacher: Teacher | None = None

    @property
    def steps(self) -> int:
        assert self.recipe.steps is not None
        return self.recipe.steps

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
        return pixels, self.metadata.table.names

    @property
    def data_digest(self) -> str:
        return digest_of(*self.data_facts)

    @property
    def scene_ids(self) -> dict[str, list[str]]:
        return {"train": [s.id for s in self.train], "val": [s.id for s in self.val]}


def build_network(
    metadata: ModelMetadata,
    weights: Weights = None,
    aux_outputs: bool = False,
    size: int | None = None,
) -> keras.Model:
    """Build the network that the metadata describes."""
    return models.build(
        metadata.model,
        len(metadata.learnt_names),
        len(metadata.channels),
        height_channels=len(metadata.heights),
        aux_outputs=aux_outputs,
        size=size,
        weights=weights or (DEFERRED if metadata.rgb_channels else None),
        rgb_channels=metadata.rgb_channels,
        **metadata.model_options,
    )


def make_plan(dataset: Dataset, recipe: Recipe, begun: Recipe | None = None) -> Plan:
    """Check the recipe against the dataset and the network, and decode the scenes.

    `begun` is the stored recipe of the run that is resumed, whose weights need not be there now.
    """
    source = fine_tune_source(recipe)
    if source is not None:
        inherited = {"model": source.model, "model_options": source.model_options}
        recipe = load_recipe(recipe, inherited | {"pretrained": None})
    pretrained = bool(recipe.pretrained or (source and source.rgb_channels))
    options, head_weights = _model_options(recipe, pretrained, begun), _head_weights(recipe)
    scenes = dataset.split("train", labelled=True)
    held_out = dataset.split("val", labelled=True) if dataset.splits.get("val") else []
    bands, heights = choose_inputs(dataset, recipe.inputs, heights_of(scenes))
    rgb = colour_channels(bands) if pretrained else None

    with_boundaries = _learns_objects(dataset, recipe)

    # Built before the scenes are decoded, so that a mistake in the recipe shows at once.
    counts = ChannelCounts(dataset.table.learnt_count(with_boundaries), len(bands), len(heights))
    network = _checked_network(recipe, options, counts, rgb)
    stride = models.stride_of(network)

    survey = Survey(dataset)
    recipe = with_pixel_size(survey, recipe, source)
    view = training_view(survey, recipe, bands, heights)
    objects = measure_objects(survey, view, with_boundaries)
    del survey  # its samples are large
    view = replace(view, rim=objects.boundary_width)
    cached = cache_scenes(dataset, scenes + held_out, view)
    train_ids = {scene.id for scene in scenes}
    train = [part for part in cached if part.id in train_ids]
    val = [part for part in cached if part.id not in train_ids]
    _check_labels(dataset, train, val)
    recipe = with_auto_values(recipe, train, stride)
    channels = channels_of(bands + heights, train, rgb, source, dataset.path)
    sampler = make_sampler(train, recipe.tile, recipe.sampling, recipe.seed)
    if isinstance(sampler, GridSampler) and sampler.unlabelled:
        note(f"{sampler.unlabelled} grid tile(s) have no labelled pixel and are left out")
    epochs_in_steps = math.ceil((recipe.epochs or 0) * sampler.tiles_per_epoch / recipe.batch_size)
    resolved = {
        "model_options": options,
        "inputs": {"bands": bands, "heights": heights, "required": True},
        "steps": recipe.steps or epochs_in_steps or None,  # by `minutes`, once a step is timed
        "loss.head_weights": head_weights,
    }
    recipe = load_recipe(recipe, resolved)
    metadata = ModelMetadata(
        model=recipe.model,
        model_options=options,
        rgb_channels=rgb,
        dataset_bands=dataset.bands,
        bands=tuple(channels[: len(bands)]),
        heights=tuple(channels[len(bands) :]),
        table=dataset.table,
        pixel_size=view.pixel_size,
        shrink=view.shrink,
        units={name: view.units[name] for name in bands + heights if name in view.units},
        rim=objects.boundary_width,
        smallest=objects.smallest,
        tile=recipe.tile,
        stride=stride,
        predict=recipe.predict,
    )
    return Plan(dataset, recipe, metadata, train, val, sampler, network)


def student_plan(
    teacher: Teacher,
    given: list[CachedScene],
    replay: list[CachedScene],
    val: list[CachedScene],
    recipe: Recipe,
    begun: Recipe | None,
) -> Plan:
    """Plan a network that reads images as its teacher does, and has its classes and objects.

    However many `replay` blocks there are, about half of the tiles or more are of the `given`.
    """
    metadata, bands, train = teacher.metadata, len(teacher.metadata.bands), given + replay
    rgb = colour_channels(metadata.band_names) if recipe.pretrained else None
    options = _model_options(recipe, rgb is not None, begun)
    counts = ChannelCounts(len(metadata.learnt_names), bands, len(metadata.heights))
    network = _checked_network(recipe, options, counts, rgb)
    stride = models.stride_of(network)
    resolved = {"model_options": options, "loss.head_weights": _head_weights(recipe)}
    recipe = load_recipe(with_auto_values(recipe, train, stride), resolved)
    channels = channels_of(
        metadata.band_names + metadata.height_names, train, rgb, None, train[0].id
    )
    own = {
        "model": recipe.model, "model_options": options, "rgb_channels": rgb,
        "bands": tuple(channels[:bands]), "heights": tuple(channels[bands:]), "tile": recipe.tile,
        "stride": stride, "fixed_size": False, "predict": recipe.predict,
    }  # fmt: skip
    few, many = (sum(sum(s.class_counts) for s in scenes) for scenes in (given, replay))
    drawn = given * max(1, round(many / few)) + replay
    sampler = make_sampler(drawn, recipe.tile, recipe.sampling, recipe.seed)
    metadata = metadata.model_copy(update=own)
    return Plan(None, recipe, metadata, train, val, sampler, network, teacher)


def _checked_network(
    recipe: Recipe, options: dict[str, Any], counts: ChannelCounts, rgb: Rgb
) -> keras.Model:
    network = models.build(
        recipe.model,
        counts.classes,
        counts.bands + counts.heights,
        height_channels=counts.heights,
        weights=DEFERRED if rgb else None,
        rgb_channels=rgb,
        **options,
    )
    for key, side in (("tile", recipe.tile), ("predict.window", recipe.predict.window)):
        try:
            check_size(side, side, models.stride_of(network))
        except InputError as error:
            raise InputError(f"recipe: {key}: {error}") from None
    return network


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


def _learns_objects(dataset: Dataset, recipe: Recipe) -> bool:
    wanted = recipe.model in OWN_NETWORKS if recipe.objects is None else recipe.objects
    if dataset.table.learnt_count(wanted) > limits.CLASSES:
        raise InputError(
            f"{dataset.path}: a class with `objects` counts twice towards the limit of "
            f"{limits.CLASSES} classes; mark fewer"
        )
    return wanted and bool(dataset.table.object_indices)


def _model_options(recipe: Recipe, pretrained: bool, begun: Recipe | None) -> dict[str, Any]:
    """Return every option of the network, typed as its builder declares."""
    defaults = {name: option.default for name, option in variant_options(recipe.model).items()}
    options = defaults | typed_options(recipe.model, recipe.model_options)
    if "stem" in options and options["stem"] is None:
        options["stem"] = "7x7" if pretrained else "deep"
    if begun and "layout" in options:
        options["layout"] = options["layout"] or begun.model_options.get("layout")
    layout = layout_option(recipe.model, options, None if begun else recipe.pretrained)
    return {key: value for key, value in options.items() if key != "layout"} | layout


def _head_weights(recipe: Recipe) -> list[float]:
    usual = HEAD_WEIGHTS.get(recipe.model, (1.0,))
    weights = recipe.loss.head_weights or usual
    if len(weights) not in (1, len(usual)):
        raise InputError(
            f"recipe: loss.head_weights: {recipe.model} has {len(usual)} head(s), so give that "
            f"many weights, or one for a single loss; got {list(weights)}"
        )
    return list(weights)


def _check_labels(dataset: Dataset, train: list[CachedScene], val: list[CachedScene]) -> None:
    for name, scenes in (("train", train), ("val", val)):
        if scenes and not any(any(scene.class_counts) for scene in scenes):
            raise InputError(f"{dataset.path}: split '{name}' has no labelled pixel")
    counts = np.sum([scene.class_counts for scene in train], 0)
    table = dataset.table
    if len(counts) > len(table):
        counts[table.object_indices] += counts[len(table) :]
    report_findings(absent_classes(table.names, [counts]))
