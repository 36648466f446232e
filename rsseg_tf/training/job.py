"""One training from its recipe to its finished run folder, begun or resumed."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rsseg_tf.errors import InputError
from rsseg_tf.saved.onnx_form.cache import convert_ahead
from rsseg_tf.saved.runs import locked
from rsseg_tf.saved.upgrade import RUN_FORMAT
from rsseg_tf.support.cache_space import using_cache
from rsseg_tf.support.console import collecting_findings, note, report_findings
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.findings.finding import current_log
from rsseg_tf.support.kernels import ask_for_onednn, has_fast_int8, was_asked_for_onednn
from rsseg_tf.support.startup import load_tensorflow
from rsseg_tf.training.devices.memory_budget import ChannelCounts, MemoryFit, check_shares
from rsseg_tf.training.recipe import OWN_NETWORKS, Recipe
from rsseg_tf.training.recipe.choice import Fallback
from rsseg_tf.training.recipe.sources import fine_tune_source
from rsseg_tf.training.run.checkpoints import newest_checkpoint
from rsseg_tf.training.run.failures import explained
from rsseg_tf.training.run.folder import Run
from rsseg_tf.training.run.upgrade import upgraded_checkpoint, upgraded_digest

if TYPE_CHECKING:
    import tensorflow as tf

    from rsseg_tf.training.plan import Plan
    from rsseg_tf.training.run.trainer import Trainer

WORTH_ONEDNN = 20_000_000  # pixels; a shorter training gains little, and so rounds as in Python
WITH_ONEDNN = (*OWN_NETWORKS, "aspp_decoder")


@dataclass(frozen=True)
class TrainingJob:
    """`plan` is called once TensorFlow is loaded, with the stored recipe if the run is resumed."""

    run: Run
    recipe: Recipe
    fallback: Fallback | None
    plan: Callable[[Recipe | None], "Plan"]
    overwrite: bool
    alone: bool = False  # on one device, however many there are

    def execute(self, strategy: "tf.distribute.Strategy | None" = None) -> None:
        resuming = self.run.resumes(self.overwrite)
        began_with = not resuming or self.run.record().get("hardware", {}).get("asked_for_onednn")
        if began_with:
            choose_kernels(self.recipe, resuming)
        self._warn()
        load_tensorflow()
        from rsseg_tf.training.devices.strategy import default_strategy, one_device

        strategy = strategy or (one_device() if self.alone else default_strategy())
        check_shares(self.recipe, strategy.num_replicas_in_sync)
        with explained(self.recipe, self.run, strategy.num_replicas_in_sync), ExitStack() as stack:
            stack.enter_context(using_cache())
            self._train(stack, strategy)
        self._warn()

    def _warn(self) -> None:
        if self.fallback:
            note(self.fallback.warning)

    def _train(self, stack: ExitStack, strategy: "tf.distribute.Strategy") -> None:
        from rsseg_tf.training.devices.strategy import is_writer
        from rsseg_tf.training.run.code_digest import code_digest
        from rsseg_tf.training.run.trainer import Trainer

        run, recipe, writes = self.run, self.recipe, is_writer(strategy)
        # A folder is made only once the input is known to be good.
        if existed := writes and run.path.exists():
            stack.enter_context(locked(run.path))
        resuming, checkpoint = run.resumes(self.overwrite), None
        plan = self.plan(run.recipe() if resuming else None)
        metadata = plan.metadata
        counts = ChannelCounts(*map(len, (metadata.learnt_names, metadata.bands, metadata.heights)))
        code = code_digest(plan.recipe, counts)
        if resuming:
            with collecting_findings() as doubts:  # which a changed recipe would explain
                run.check_same(plan.recipe, upgraded_digest(run, plan) == plan.data_digest)
            report_findings(doubts)
            run.check_code(code)
            if run.record()["finished"] and run.model.exists():
                note(f"{run.path}: this run is finished; pass --overwrite to train it again")
                return
            checkpoint = newest_checkpoint(run.checkpoints)
        _check_agreement(strategy, plan, checkpoint.progress.step if checkpoint else 0)
        in_8_bits = (
            run.record().get("encoder_in_8_bits") if checkpoint else _on_cpu() and has_fast_int8()
        )
        trainer = Trainer(plan, run, strategy, checkpoint is None, bool(in_8_bits))
        _check_same_weights(strategy, trainer.origin)
        if plan.recipe.steps is None and plan.recipe.minutes:
            plan = trainer.pace(plan.recipe.minutes)
        if writes and not existed:
            stack.enter_context(locked(run.path))
            if run.has_progress:
                raise InputError(f"{run.path}: another process has trained this run meanwhile")
        if checkpoint:
            note(f"resuming from step {checkpoint.progress.step}")
            trainer.restore(upgraded_checkpoint(checkpoint, run.record(), trainer))
            del checkpoint
            if writes:
                run.add_silenced_stops()
            if writes and run.refit(trainer.progress.step, MemoryFit.of(recipe)):
                note(f"going on with {MemoryFit.of(recipe)}")
        elif writes:
            start: dict[str, Any] = {"notes": trainer.notes, "pretrained": trainer.origin}
            start |= {"encoder_in_8_bits": True} if trainer.in_8_bits else {}
            start |= {"initial_score": trainer.score()} if plan.pseudo_labelled else {}
            start |= {"code": code} if code else {}
            start |= {"fallback": self.fallback._asdict()} if self.fallback else {}
            start |= {"findings": log.as_data()} if (log := current_log()) else {}
            run.start(plan.recipe, _record(plan, strategy) | start)
        _announce(plan, strategy)
        trainer.train()
        if writes:
            self._finish(trainer)
        # The writer's last validation needs the others alive, or its runtime aborts.
        _check_agreement(strategy, plan, plan.steps)

    def _finish(self, trainer: "Trainer") -> None:
        from rsseg_tf.plots import save_curves

        trainer.finish()
        save_curves(self.run.path)
        state = trainer.progress
        outcome = {
            "model_step": state.best_step or state.step,
            "val_score": state.best_mean_iou,
            "val_mean_iou": None if trainer.plan.metadata.heat_maps else state.best_mean_iou,
            "training_seconds": round(state.seconds, 1),
        }
        self.run.finish(outcome)
        if _on_cpu():
            convert_ahead(self.run.model, trainer.plan.metadata)


def _on_cpu() -> bool:
    import tensorflow as tf

    return not tf.config.list_logical_devices("GPU")


def _announce(plan: "Plan", strategy: "tf.distribute.Strategy") -> None:
    note(
        f"training {plan.recipe.model}: {plan.steps} steps of {plan.recipe.batch_size} x "
        f"{plan.recipe.crop} px from {len(plan.train)} {'block' if plan.teacher else 'scene'}(s) "
        f"on {strategy.num_replicas_in_sync} device(s)"
    )
    if plan.dataset and not plan.val:
        note(
            f"{plan.dataset.path} has no `val` split, so nothing is being checked while the model "
            "learns, and the last weights are kept"
        )


def choose_kernels(recipe: Recipe, resuming: bool = False) -> None:
    """Call it before TensorFlow is loaded."""
    if _gains_from_onednn(recipe, resuming):
        ask_for_onednn()


def _gains_from_onednn(recipe: Recipe, resuming: bool) -> bool:
    """Only these networks are known never to run a batch of one beside their steps."""
    pixels = (recipe.steps or math.inf) * recipe.batch_size * recipe.crop**2
    batched = recipe.batch_size > recipe.accumulate and not os.environ.get("TF_CONFIG")
    source = recipe if resuming else fine_tune_source(recipe) or recipe
    return source.model in WITH_ONEDNN and batched and (resuming or pixels >= WORTH_ONEDNN)


def _check_agreement(strategy: "tf.distribute.Strategy", plan: "Plan", step: int) -> None:
    from rsseg_tf.training.devices.strategy import gather

    settings = plan.recipe.model_dump(mode="json", exclude={"pretrained", "fine_tune"})
    rows = gather(strategy, [step, int(digest_of(settings, plan.data_digest)[:15], 16)])
    if (rows != rows[0]).any():
        raise InputError(
            "the workers differ in recipe, data or checkpoint; give each the same command, and "
            "an --out on a file system that they share"
        )


def _check_same_weights(strategy: "tf.distribute.Strategy", origin: dict[str, Any] | None) -> None:
    from rsseg_tf.training.devices.strategy import gather

    rows = gather(strategy, [int(origin["sha256"][:15], 16) if origin else 0])
    if (rows != rows[0]).any():
        raise InputError(
            "the workers have different pretrained weights; give each the same file or revision"
        )


def _record(plan: "Plan", strategy: "tf.distribute.Strategy") -> dict[str, Any]:
    from rsseg_tf.training.devices.strategy import describe_devices

    return {
        "format": RUN_FORMAT,
        "dataset": plan.dataset and str(plan.dataset.path.absolute()),
        **({"teacher": plan.teacher.origin} if plan.teacher else {}),
        "data_digest": plan.data_digest,
        "scenes": plan.scene_ids,
        "blocks": plan.scene_blocks,
        "class_weights": plan.class_weights.tolist(),
        "hardware": describe_devices(strategy) | {"asked_for_onednn": was_asked_for_onednn()},
    }
