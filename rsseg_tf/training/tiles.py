"""`tiles`: a recipe's batches as a tf.data.Dataset, for `fit` or for a loop of your own."""

from collections.abc import Mapping, Sequence
from typing import Any

from rsseg_tf.losses import SegmentationLoss  # first, to load TensorFlow quietly

# isort: split
import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.datasets.cache import cache_scenes
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.saved.keras_file import normaliser
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.training.bank.selection import read_tiles
from rsseg_tf.training.bank.store import bank_tiles
from rsseg_tf.training.data.held_out import held_out_batches
from rsseg_tf.training.data.pipeline import Tiles, prefetched
from rsseg_tf.training.plan import Plan, make_plan
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.choice import RecipeRequest, given_keys, name_of
from rsseg_tf.training.run.splits import training_data
from rsseg_tf.training.step.optimizers import make_optimizer
from rsseg_tf.training.step.schedules import RecipeSchedule, epoch_length


class TileDataset(tf.data.Dataset):
    """Batches of (images, labels), with what is known of them.

    A dataset that is derived from it, as by `map`, has none of these attributes.

    Attributes:
        bands: The names of the images' first channels.
        heights: The names of their last channels: "dsm", "ndsm", both or none.
        in_channels: The number of both.
        mean: Each channel's mean in the training split, before any normalisation.
        std: Each channel's standard deviation there.
        rgb_channels: The channels that are given as 0 to 255 and not standardised, or None.
        classes: The name of each label. A recipe that learns objects adds their rims.
        num_classes: The number of those.
        class_weights: The weight that the recipe gives each class.
        steps: The steps of the recipe's training.
        recipe: The recipe, with every value decided.
        metadata: All that `save_model` stores.
    """

    def __init__(self, batches: tf.data.Dataset, plan: Plan, metadata: ModelMetadata) -> None:
        self._batches = batches
        super().__init__(batches._variant_tensor)
        self.recipe, self.metadata, self.steps = plan.recipe, metadata, plan.steps
        self.bands, self.heights = metadata.band_names, metadata.height_names
        self.mean = np.array(metadata.means, np.float32)
        self.std = np.array([channel.std for channel in metadata.channels], np.float32)
        self.classes, self.class_weights = metadata.learnt_names, plan.class_weights
        self.num_classes, self.in_channels = len(self.classes), len(metadata.channels)
        self.rgb_channels = metadata.rgb_channels
        self._epoch = epoch_length(plan.recipe, plan.steps, plan.sampler.tiles_per_epoch)

    @property
    def element_spec(self) -> tuple[tf.TensorSpec, tf.TensorSpec]:
        return self._batches.element_spec

    def _inputs(self) -> list[tf.data.Dataset]:
        return [self._batches]

    def loss(self) -> SegmentationLoss:
        """Return the recipe's loss, with its class weights and Dice."""
        own = self.recipe.loss
        weights, points = self.class_weights.tolist(), self.metadata.heat_indices
        return SegmentationLoss(weights, own.dice, own.function, points=points)

    def schedule(self) -> keras.optimizers.schedules.LearningRateSchedule:
        """Return the recipe's learning rate over its `steps`."""
        own = self.recipe
        return RecipeSchedule(own.schedule.model_dump(), own.optimizer.lr, self.steps, self._epoch)

    def optimizer(self) -> keras.optimizers.Optimizer:
        """Return a new optimizer with the recipe's schedule and its decay."""
        return make_optimizer(self.recipe.optimizer, schedule=self.schedule())


def tiles(
    dataset: StrPath | Dataset,
    recipe: StrPath | Recipe,
    split: str = "train",
    *,
    model: str | keras.Model | None = None,
    normalise: bool = True,
    overrides: Mapping[str, Any] | None = None,
    silence: Sequence[str] = (),
    **recipe_changes: Any,
) -> TileDataset:
    """Return a split as batches of float32 (N, H, W, C) images and uint8 (N, H, W) labels.

    "train" gives the batches that `train` learns from, one for each of the recipe's steps, and the
    same ones in each pass. For a recipe with a bank, they are the whole tiles that the bank is made
    from, each as often as the others. Any other split is not augmented, and has each labelled pixel
    once. The label 255 marks a pixel that is ignored. With classes of points, the labels have a
    last axis: the class of area, and then each heat map from 0 to 255.

    Images are normalised as the recipe's network takes them, or as `model` does: standardised, but
    for the colours of a pretrained encoder, which are 0 to 255. `normalise=False` leaves them raw.

    `recipe_changes` sets recipe keys, such as `tile=256`, and `overrides` sets dotted ones.
    """
    with name_of(model) as name, keeping_findings(silence) as log:
        given = given_keys({"model": name}, {**recipe_changes, **(overrides or {})})
        request = RecipeRequest(recipe, given)
        request.fit_to(data := load_dataset(dataset, request.recipe.split_set))
        chosen = request.recipe
        if chosen.steps is None and chosen.epochs is None:
            raise InputError("only `train` can time its steps; give `steps` in place of `minutes`")
        log.silence(data.silence)
        data.split(split, labelled=True)
        data = training_data(data, objects=chosen.objects)
        plan = make_plan(data, chosen)
        metadata = plan.metadata
        if split == "train":
            batches = _training_batches(plan).take(plan.steps)
        else:
            assert plan.view is not None
            scenes = cache_scenes(data, data.split(split), plan.view)
            batches = held_out_batches(scenes, metadata, plan.recipe.batch_size)
    if not len(batches):
        raise InputError(f"{data.path}: split '{split}' has no labelled pixel")
    if not normalise:
        raw = {"offset": 0.0, "scale": 1.0, "clipped": False}
        metadata = metadata.with_channels([own.model_copy(update=raw) for own in metadata.channels])
        return TileDataset(batches, plan, metadata.model_copy(update={"rgb_channels": None}))
    if metadata.rgb_channels and split == "train" and model is None and "pretrained" not in given:
        colours = listing(dict.fromkeys(metadata.band_names[i] for i in metadata.rgb_channels))
        note(
            f"{colours} are given as 0 to 255, for the recipe's pretrained encoder; for a network "
            "without one, pass pretrained=None to have them standardised"
        )
    layer = normaliser(metadata)
    return TileDataset(batches.map(lambda x, y: (layer.call(x), y)), plan, metadata)


def _training_batches(plan: Plan) -> tf.data.Dataset:
    recipe = plan.recipe
    if not recipe.bank:
        return Tiles(plan.sampler, recipe, plan.metadata).batches()
    ((chosen, _),) = bank_tiles(plan)

    def shuffled(sweep: int) -> np.ndarray:
        return np.random.default_rng([recipe.seed, sweep]).permutation(len(chosen))

    sweeps = tf.data.Dataset.counter().map(
        lambda n: tf.ensure_shape(tf.numpy_function(shuffled, [n], tf.int64, False), [len(chosen)])
    )
    order = sweeps.unbatch().apply(tf.data.experimental.assert_cardinality(-1))
    pairs = read_tiles(chosen, order, recipe, plan.metadata)
    return prefetched(pairs.batch(recipe.batch_size, drop_remainder=True), 2)
