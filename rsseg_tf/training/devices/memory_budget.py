"""What a training asks of a device, and the ways to make it ask less."""

import math
from typing import Any, NamedTuple

from rsseg_tf.errors import InputError
from rsseg_tf.support.memory import GIB
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.recipe.sources import fine_tune_source

# Assumptions, not measurements on a GPU: a share for the allocator's gaps, and a fixed amount for
# the CUDA context and cuDNN's workspace.
HEADROOM, RESERVE_GIB = 1.2, 1.5
_SLOTS = {"sgd": 1, "adam": 2, "adamw": 2, "muon": 2}


class MemoryFit(NamedTuple):
    """The recipe keys that trade time for memory. A run may change them as it goes."""

    accumulate: int = 1
    recompute: bool = False

    @classmethod
    def of(cls, recipe: Recipe) -> "MemoryFit":
        return cls(recipe.accumulate, recipe.recompute)

    @property
    def changes(self) -> str:
        parts = ["recomputing"] if self.recompute else []
        if self.accumulate > 1:
            parts.append(f"accumulating {self.accumulate} parts")
        return " and ".join(parts)

    def __str__(self) -> str:
        return self.changes or "the plain batch"


class ChannelCounts(NamedTuple):
    """What a network's size depends on, beside its recipe."""

    classes: int
    bands: int
    heights: int


def check_shares(recipe: Recipe, replicas: int) -> None:
    if recipe.batch_size % (parts := replicas * recipe.accumulate):
        raise InputError(
            f"recipe: batch_size {recipe.batch_size} does not divide among {replicas} device(s) x "
            f"accumulate {recipe.accumulate}; {-(-recipe.batch_size // parts) * parts} would"
        )
    if recipe.xla and replicas > 1:
        raise InputError("recipe: xla works on one device only, as BatchNorm is synchronized")


def leaner_fits(recipe: Recipe, replicas: int, pools_batch: bool = True) -> list[MemoryFit]:
    """Return the recipe's own fit, then those that take less memory, in the order to try them.

    Where BatchNorm or Dice pools over the batch, recomputing comes before any further split of
    it. Elsewhere a split changes nothing and costs no time, so it comes first.
    """
    share = recipe.batch_size // replicas
    parts = [n for n in range(recipe.accumulate, share + 1) if share % n == 0]
    leanest = recipe.recompute or not recipe.xla  # XLA would merge the replay with the first pass
    splits = [MemoryFit(n, leanest if pools_batch else recipe.recompute) for n in parts]
    return list(dict.fromkeys([MemoryFit.of(recipe), *splits, MemoryFit(share, leanest)]))


def with_allowance(counted: float) -> float:
    """Return the GiB that a device should have for a step of `counted` bytes."""
    return HEADROOM * counted / GIB + RESERVE_GIB


def build_for(recipe: Recipe, counts: ChannelCounts, size: int | None, heads: bool = False) -> Any:
    """Build a recipe's network to count it. Only a registered builder reads any weights."""
    from rsseg_tf.models.graph_builder import DEFERRED
    from rsseg_tf.models.registry import build, is_registered, layout_option, typed_options
    from rsseg_tf.training.network import registered_options

    source = fine_tune_source(recipe) or recipe
    if is_registered(source.model):
        rgb = (0, 1, 2) if counts.bands >= 3 else (0, 0, 0)
        options = registered_options(source) | {"rgb_channels": rgb}
    else:
        weights = recipe.pretrained if source is recipe else None
        options = typed_options(source.model, source.model_options)
        options |= layout_option(source.model, options, weights)
        options["weights"] = DEFERRED if weights else None
    return build(
        source.model,
        counts.classes,
        counts.bands + counts.heights,
        height_channels=counts.heights,
        size=size,
        aux_outputs=heads,
        **options,
    )


class StepCost:
    """The work and the memory of one recipe's step on each of `replicas` devices."""

    def __init__(self, recipe: Recipe, counts: ChannelCounts, replicas: int = 1) -> None:
        from rsseg_tf.models import cost
        from rsseg_tf.training.step.train_step import precision_policy

        check_shares(recipe, replicas)
        self.recipe, self.counts, self.replicas = recipe, counts, replicas
        given = recipe.loss.head_weights
        with precision_policy(recipe):
            self.network = build_for(recipe, counts, recipe.tile, heads=not given or len(given) > 1)
        self.multiply_adds = cost.count_multiply_adds(self.network)
        pools_batch = cost.has_batch_norm(self.network) or recipe.loss.dice > 0
        self.fits = leaner_fits(recipe, replicas, pools_batch)
        if self.network.losses:  # which recomputing would leave out
            self.fits = list(dict.fromkeys(MemoryFit(fit.accumulate) for fit in self.fits))
        self._weights = 4 * cost.count_parameters(self.network)
        self._traced: dict[bool, int] = {}

    def counted(self, fit: MemoryFit) -> float:
        """Return the bytes of the step's tensors at their peak."""
        if fit.recompute not in self._traced:
            self._traced[fit.recompute] = self._trace(fit.recompute)
        return self._fixed(fit) + self._traced[fit.recompute] / fit.accumulate

    def choose(self, gib: float) -> MemoryFit:
        """Return the first fit that should need at most `gib`, or else the leanest."""
        for fit in self.fits:
            # Tracing takes seconds, and a network that is small beyond doubt can do without.
            if with_allowance(self._bound(fit)) <= gib or with_allowance(self.counted(fit)) <= gib:
                return fit
        return self.fits[-1]

    def _fixed(self, fit: MemoryFit) -> int:
        """The weights, their validated copy, the gradients, their sum, and the optimizer's own."""
        copies = 4 if fit.accumulate > 1 else 3
        return self._weights * (copies + _SLOTS[self.recipe.optimizer.name])

    def _bound(self, fit: MemoryFit) -> float:
        """Four times every layer's output: more than any built-in network holds."""
        from rsseg_tf.models.registry import is_registered

        if is_registered(self.network.name):  # whose layers may hold any number of tensors
            return math.inf
        outputs = [x for layer in self.network.layers for x in layer._inbound_nodes[0].outputs]
        tiles = self.recipe.batch_size // self.replicas
        return self._fixed(fit) + 16 * tiles * sum(math.prod(x.shape[1:]) for x in outputs)

    def _trace(self, recompute: bool) -> int:
        import numpy as np
        import tensorflow as tf

        from rsseg_tf.training.devices.activation_memory import peak_activations
        from rsseg_tf.training.step.losses import StepLoss
        from rsseg_tf.training.step.train_step import loss_and_gradients

        recipe = self.recipe
        strides = [recipe.tile // output.shape[1] for output in self.network.outputs]
        ones = np.ones(self.counts.classes)
        loss = StepLoss([1.0] * len(strides), strides, ones, recipe.loss.dice, recipe.loss.function)

        def step(images: tf.Tensor, labels: tf.Tensor) -> object:
            valid = loss.count_valid(labels)
            return loss_and_gradients(
                self.network, images, lambda outputs: loss(outputs, labels, valid), recompute
            )

        shape = (recipe.batch_size // self.replicas, *self.network.input_shape[1:])
        specs = tf.TensorSpec(shape), tf.TensorSpec(shape[:3], tf.uint8)
        return peak_activations(tf.function(step, autograph=False).get_concrete_function(*specs))
