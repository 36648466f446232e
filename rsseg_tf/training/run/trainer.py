"""The steps of one run: training, validating, logging and checkpointing."""

import gc
import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rsseg_tf.errors import InputError, Interrupted, RunError
from rsseg_tf.saved.keras_file import normaliser, with_metadata, write_model
from rsseg_tf.support.console import note, progress
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.signals import caught_signals
from rsseg_tf.training.bank.crops import Crops
from rsseg_tf.training.bank.features import FrozenEncoder, decoder_of, frozen_grid
from rsseg_tf.training.bank.selection import tile_count, tiles_per_step
from rsseg_tf.training.bank.store import Bank
from rsseg_tf.training.data.pipeline import Tiles
from rsseg_tf.training.devices.strategy import gather, is_writer, synchronize_batch_norm
from rsseg_tf.training.network import build_network
from rsseg_tf.training.plan import Plan
from rsseg_tf.training.recipe import load_recipe
from rsseg_tf.training.recipe.time_budget import steps_within, time_steps
from rsseg_tf.training.run.checkpoints import (
    Checkpoint,
    Progress,
    checkpoint_files,
    save_checkpoint,
)
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.source_weights import initialise_from_teacher, transfer_weights
from rsseg_tf.training.run.thresholds import with_thresholds
from rsseg_tf.training.run.validator import SCORE_NAMES, Validator
from rsseg_tf.training.step.losses import StepLoss
from rsseg_tf.training.step.schedules import epoch_length, learning_rate
from rsseg_tf.training.step.train_step import TrainStep, precision_policy


class Trainer:
    def __init__(
        self,
        plan: Plan,
        run: Run,
        strategy: tf.distribute.Strategy,
        fresh: bool,
        in_8_bits: bool = False,
    ) -> None:
        """Build the network to train. Only a `fresh` run loads pretrained weights.

        `in_8_bits` is for the frozen encoder of a training with a bank.
        """
        if plan.teacher and not plan.recipe.bank:  # which is where its probabilities are kept
            plan = replace(plan, recipe=load_recipe(plan.recipe, {"bank.passes": 1}))
        self.plan, self.run, self.strategy = plan, run, strategy
        self.writes = is_writer(strategy)
        self.progress, self.best_weights = Progress(), list[np.ndarray]()
        recipe, head_weights = plan.recipe, plan.recipe.loss.head_weights or ()
        self.model = with_metadata(plan.network, plan.metadata)
        grid = frozen_grid(plan.network) if recipe.bank else None
        self.encoder = grid and FrozenEncoder(plan.network, grid, plan.metadata, in_8_bits)
        self.in_8_bits = in_8_bits and grid is not None
        self.validate = Validator(plan, self.model, self.encoder)

        keras.utils.set_random_seed(recipe.seed)
        with precision_policy(recipe), strategy.scope():
            weights = recipe.pretrained if fresh else None
            network = build_network(plan.metadata, weights, aux_outputs=len(head_weights) > 1)
            if strategy.num_replicas_in_sync > 1:
                synchronize_batch_norm(network)
            shape = (1, recipe.tile, recipe.tile, len(plan.metadata.channels))
            outputs = keras.tree.flatten(network.compute_output_spec(keras.KerasTensor(shape)))
            strides = [recipe.tile // output.shape[1] for output in outputs]
            own = (recipe.loss.dice, recipe.loss.function, plan.metadata.heat_indices)
            loss = StepLoss(head_weights, strides, plan.class_weights, *own)
            normalise = tf.identity if recipe.bank else normaliser(plan.metadata)
            trainable = decoder_of(network) if grid else None
            self.step = TrainStep(strategy, network, normalise, loss, recipe, trainable)
        self.notes = [network.weights_note] if hasattr(network, "weights_note") else []
        self.origin = dict(getattr(network, "weights_origin", ())) or None
        if fresh and recipe.fine_tune:
            transfer_weights(network, plan.metadata, recipe.fine_tune)
        if fresh and plan.teacher:
            initialise_from_teacher(network, plan.teacher.model)

    def restore(self, checkpoint: Checkpoint) -> None:
        variables, values = self.step.variables, checkpoint.variables
        if [tuple(v.shape) for v in variables] != [v.shape for v in values]:
            raise InputError(f"{self.run.checkpoints}: does not fit this network and optimizer")
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        self.progress, self.best_weights = checkpoint.progress, checkpoint.best_weights
        if self.writes and self.best_weights:
            self.plan.network.set_weights(self.best_weights)
            write_model(self.model, self.run.best_so_far)
            if self.progress.best_mean_iou is None:
                self.progress.best_mean_iou = self.validate().overall

    def train(self) -> None:
        plan, state, recipe = self.plan, self.progress, self.plan.recipe
        log_every = min(100, max(1, plan.steps // 100))
        with (
            self._feeding(),
            caught_signals() as signals,
            progress("training", plan.steps, state.step) as advance,
            self._tensorboard().as_default(),
        ):
            started = time.monotonic() - state.seconds
            while state.step < plan.steps:
                rate = self._rate()
                loss, stop = self.step(next(self._feed), rate, signals[0] if signals else 0)
                if not math.isfinite(loss):
                    raise self._diverged(f"the loss is {loss} at step {state.step + 1}")
                state.step += 1
                state.losses.append(loss)
                advance(status=f"step {state.step}/{plan.steps}, loss {np.mean(state.losses):.3f}")
                last = state.step == plan.steps
                validating = bool(plan.val) and (last or state.step % recipe.validate_every == 0)
                if self.writes and (last or validating or state.step % log_every == 0):
                    self._log(rate, self._validate() if validating else {})
                state.seconds = time.monotonic() - started
                if self.writes and (last or stop or state.step % recipe.checkpoint_every == 0):
                    self._checkpoint()
                if stop and not last:
                    raise Interrupted(
                        f"stopped and saved at step {state.step}; the same command resumes",
                        signals[0] if signals else signal.SIGTERM,
                    )

    def score(self) -> float:
        """Return the validation score of the weights as they are."""
        self.plan.network.set_weights(self._current_weights())
        return self.validate().overall

    def pace(self, minutes: float) -> Plan:
        """Time some steps and take them back. Return the plan with as many as fit `minutes`."""
        recipe, before = self.plan.recipe, [self.step.read(v) for v in self.step.variables]
        bank = self.bank(cached=False) if recipe.bank else None
        step = self.step_seconds(60 * minutes, bank)
        for variable, value in zip(self.step.variables, before, strict=True):
            variable.assign(value)
        validation = self._agreed(self.validate.seconds() if self.writes else 0)
        within = partial(steps_within, validation=validation, validate_every=recipe.validate_every)
        steps = within(60 * minutes, step)
        if bank:  # which grows with the steps, until it is full
            tile = self._agreed(bank.seconds / bank.size)
            full = tile_count(recipe.model_copy(update={"steps": steps}), bank.record.itemsize)
            growing = within(60 * minutes, step + tile * tiles_per_step(recipe))
            steps = max(growing, within(max(0, 60 * minutes - full * tile), step))
        note(f"a step takes {step:.3g} s here, so {steps:,} fit into {minutes:g} minute(s)")
        self.plan = replace(self.plan, recipe=recipe.model_copy(update={"steps": steps}))
        return self.plan

    def step_seconds(self, budget: float, bank: Bank | None = None) -> float:
        """Time some steps, for a small share of `budget` seconds."""
        with self._feeding(bank):
            return time_steps(lambda: self.step(next(self._feed), 0.0), self._agreed, budget)

    def _agreed(self, seconds: float) -> float:
        return float(gather(self.strategy, [round(seconds * 1e6)]).max() / 1e6)

    def try_step(self) -> None:
        """Take the first step, and write nothing."""
        with self._feeding():
            loss, _ = self.step(next(self._feed), self._rate())
        if not math.isfinite(loss):
            raise self._diverged(f"the loss is {loss} at step 1")

    @contextmanager
    def _feeding(self, bank: Bank | None = None) -> Iterator[None]:
        self._feed: Iterator[Any] = self.batches(bank)
        try:
            yield
        finally:
            # Its threads and buffers would otherwise live on beside the next training.
            del self._feed
            gc.collect()

    def _rate(self) -> float:
        plan, recipe = self.plan, self.plan.recipe
        epoch = epoch_length(recipe, plan.steps, plan.sampler.tiles_per_epoch)
        step = self.progress.step
        return learning_rate(recipe.schedule, recipe.optimizer.lr, step, plan.steps, epoch)

    def finish(self) -> None:
        """Write the best model by validation, or without validation the last."""
        self.plan.network.set_weights(self.best_weights or self._current_weights())
        self.run.write_history(self.progress.history)
        model, metadata = self.model, self.plan.metadata
        if metadata.heat_maps or metadata.table.object_indices:
            write_model(model, self.run.best_so_far)
            model = with_metadata(
                self.plan.network, with_thresholds(self.plan, self.run.best_so_far)
            )
        write_model(model, self.run.model)
        self.run.best_so_far.unlink(missing_ok=True)

    def bank(self, cached: bool = True) -> Bank:
        if self.encoder:  # it is part of the saved network, which has no weights at first
            self.plan.network.set_weights(self._current_weights())
        return Bank(self.plan, self.encoder, cached)

    def batches(self, bank: Bank | None = None) -> Iterator[Any]:
        plan = self.plan
        tiles: Tiles | Crops = Tiles(plan.sampler, plan.recipe, plan.metadata)
        if plan.recipe.bank:
            tiles = Crops(bank or self.bank(), plan.recipe)

        def own_share(context: tf.distribute.InputContext) -> tf.data.Dataset:
            size = self.plan.recipe.batch_size // context.num_input_pipelines
            shard = range(context.input_pipeline_id * size, (context.input_pipeline_id + 1) * size)
            local_replicas = context.num_replicas_in_sync // context.num_input_pipelines
            return tiles.batches(self.progress.step, shard, local_replicas)

        return iter(self.strategy.distribute_datasets_from_function(own_share))

    def _tensorboard(self) -> Any:
        if not self.writes:
            return tf.summary.create_noop_writer()
        return tf.summary.create_file_writer(str(native_path(self.run.path) / "logs"))

    def _current_weights(self) -> list[np.ndarray]:
        """Return the trained weights in the order of the saved network, which has no heads."""
        trained = {layer.name: layer for layer in self.step.network.layers}
        saved = (layer.name for layer in self.plan.network.layers if layer.weights)
        return [self.step.read(weight) for name in saved for weight in trained[name].weights]

    def _validate(self) -> dict[str, float]:
        state, weights = self.progress, self._current_weights()
        self._check_finite(weights)
        self.plan.network.set_weights(weights)
        overall, scores = self.validate()
        told = ", ".join(f"{SCORE_NAMES[key]} {value:.3f}" for key, value in scores.items())
        note(f"step {state.step}: validation {told or 'has no point to score'}")
        if state.best_mean_iou is None or overall >= state.best_mean_iou:
            state.best_step, state.best_mean_iou, self.best_weights = state.step, overall, weights
            if state.step < self.plan.steps:
                write_model(self.model, self.run.best_so_far)
        return scores

    def _log(self, rate: float, scores: dict[str, float]) -> None:
        state = self.progress
        row = {"loss": float(np.mean(state.losses)), "lr": rate, **scores}
        for name, value in row.items():
            tf.summary.scalar(name, value, step=state.step)
        state.history.append({"step": state.step, **row})
        state.losses.clear()
        self.run.write_history(state.history)

    def _checkpoint(self) -> None:
        values = [self.step.read(variable) for variable in self.step.variables]
        self._check_finite(values)
        save_checkpoint(self.run.checkpoints, Checkpoint(self.progress, values, self.best_weights))

    def _check_finite(self, values: list[np.ndarray]) -> None:
        if not all(np.isfinite(value).all() for value in values):
            raise self._diverged(f"the weights are not finite after step {self.progress.step}")

    def _diverged(self, what: str) -> RunError:
        saved = checkpoint_files(self.run.checkpoints)
        kept = f"the last good state is {saved[-1]}" if saved else "no checkpoint was written yet"
        return RunError(
            f"{self.run.path}: {what}, so training stopped; {kept}. Train a new run with a lower "
            "optimizer.lr or a schedule.warmup"
        )
