"""One row on one dataset with one seed: its recipe, its checks, and its cached scores."""

import json
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from rsseg_tf.crf.availability import has_pydensecrf, require_pydensecrf
from rsseg_tf.datasets.dataset import Dataset, heights_of, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.evaluate import evaluate
from rsseg_tf.experiments.benchmarks import Benchmark
from rsseg_tf.experiments.costs import count_size, time_inference
from rsseg_tf.experiments.keys import recipe_facts, scene_facts
from rsseg_tf.experiments.paper import SIZE_PART, Paper
from rsseg_tf.experiments.scale import backbone_of, has_larger_resnet
from rsseg_tf.experiments.upgrade import FORMAT, upgraded_scores
from rsseg_tf.experiments.user_code import UserCode
from rsseg_tf.inference.predict import predict
from rsseg_tf.published.catalogue import hub_weights_of, imagenet_of
from rsseg_tf.saved.runs import read_json
from rsseg_tf.support.config import flattened
from rsseg_tf.support.console import note
from rsseg_tf.support.digest import digest_of
from rsseg_tf.support.outputs import write_text
from rsseg_tf.support.plugin_snapshot import PluginSnapshot
from rsseg_tf.training.devices.hardware import on_cpu
from rsseg_tf.training.devices.memory_budget import ChannelCounts, MemoryFit
from rsseg_tf.training.dry_run import release_memory
from rsseg_tf.training.recipe import Recipe, load_recipe
from rsseg_tf.training.recipe.files import with_backbones_weights
from rsseg_tf.training.recipe.schema import is_path
from rsseg_tf.training.recipe.upgrade import KEPT_KEYS
from rsseg_tf.training.run.folder import FREE_KEYS, Run
from rsseg_tf.training.train import train
from rsseg_tf.workflows.tune_crf import tune_crf

SMOKE: dict[str, Any] = {
    "tile": 64,
    "batch_size": 2,
    "steps": 4,
    "pretrained": None,
    "predict.overlap": 0,
}
SMOKE_OPTIONS = {"backbone": "resnet18", "fc_width": 64, "width": 8}
# A training fills these in, so its stored recipe differs in them from the one that it was given.
_RESOLVED = (
    "model_options",
    "inputs",
    "steps",
    "loss.head_weights",
    "auto",
    "fallback",
    "counting",
)


@dataclass(frozen=True)
class Options:
    out: Path
    overrides: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, str] = field(default_factory=dict)  # local files, by backbone
    engine: str = "auto"
    overwrite: bool = False
    gpu_memory: float | None = None  # GiB to fit the rows into, in place of the device's own
    scheduler: str | None = None  # of a Dask cluster, to map on
    unavailable: frozenset[str] = frozenset()  # the backbones whose file of Keras cannot be had
    plugins: PluginSnapshot = field(default_factory=PluginSnapshot.take)

    @property
    def recipe_changes(self) -> dict[str, Any]:
        """The overrides that change what is learnt."""
        return {key: value for key, value in self.overrides.items() if key not in FREE_KEYS}


def weights_problem(backbone: str | None, source: str) -> str | None:
    """Return why a backbone's pretrained weights cannot be had, if they cannot."""
    from rsseg_tf.models.backbones.pretrained import check_weights

    if backbone is None:  # the row's first step tells
        return None
    try:
        on_cpu(check_weights, backbone, source, "--weights BACKBONE=FILE")
    except InputError as error:
        return str(error)
    return None


def substitute_weights(recipe: Recipe) -> str | None:
    """Return the weights on the hub that can stand in for a recipe's file of Keras."""
    backbone = backbone_of(recipe) if recipe.pretrained == "imagenet" else None
    hub = hub_weights_of(backbone) if backbone else None
    if not hub or hub == imagenet_of(hub.backbone) or recipe.model_options.get("layout"):
        return None
    return f"hf://{hub.url.repository}"


def _kept_keys(run: Run, recipe: Recipe, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys in which a run that another release began differs from today's row.

    It keeps them, so that a change to a paper's rows trains nothing again.
    """
    try:
        if not run.has_progress or run.is_of_this_release:
            return {}
        stored, asked = (flattened(each.model_dump()) for each in (run.recipe(), recipe))
    except InputError:  # which training it reports
        return {}
    left = {*_RESOLVED, *FREE_KEYS, *flattened(overrides)}
    if recipe.pretrained and is_path(recipe.pretrained):  # stored in full
        left.add("pretrained")
    kept = {k: v for k, v in stored.items() if not left & {k, k.split(".")[0]} and v != asked[k]}
    # The options of a network that the run's release did not have.
    return kept | {k: None for k in KEPT_KEYS if k in asked.keys() - stored.keys() - left}


class Trial:
    """A *part* is what a table needs of it: the scores on a split, such as "test" or
    "official-test" (the test split of the split set `official`), or the network's size alone.
    """

    def __init__(
        self,
        paper: Paper,
        benchmark: Benchmark,
        row: str,
        seed: int,
        options: Options,
        anew: bool = False,
    ) -> None:
        """`anew` says that a stored run will be replaced, so that its recipe does not matter."""
        self.benchmark, self.row, self.options = benchmark, row, options
        entry = paper.rows[row]
        self.label, self.method = entry.label, entry.refine
        shared = next(name for name, other in paper.rows.items() if other.trains_as(entry))
        self.run = options.out / "runs" / benchmark.folder_name / f"{shared}-seed{seed}"
        self.is_timed = any(
            "milliseconds" in table.measures and row in table.rows
            for table in paper.tables.values()
        )
        recipe = self._recipe(paper, seed)
        self.substitute = self._substitute(recipe, anew)
        recipe = recipe.model_copy(update={"pretrained": self.substitute or recipe.pretrained})
        self.kept = {} if anew else _kept_keys(Run(self.run), recipe, options.overrides)
        recipe = load_recipe(recipe, self.kept)
        chosen = recipe.model_options.items()
        kept = {key: value for key, value in chosen if f"model_options.{key}" not in self.kept}
        self.recipe = recipe.model_copy(update={"model_options": kept})
        needs_code = any(UserCode.needed_by(self.recipe))
        self.code = UserCode(self.recipe, options.plugins) if needs_code else None
        self.dataset = load_dataset(benchmark.dataset, self.recipe.split_set)

    def __str__(self) -> str:
        return f"{self.benchmark.name}: {self.row}, seed {self.recipe.seed}"

    def _recipe(self, paper: Paper, seed: int) -> Recipe:
        from rsseg_tf.models.registry import is_registered, takes, variant_options

        benchmark, entry = self.benchmark, paper.rows[self.row]
        base, own = entry.recipe or paper.recipe, paper.set | entry.set
        if benchmark.protocol:
            own = {"inputs.required": True, **benchmark.protocol.set, **own}
        recipe = load_recipe(base, own | {"seed": seed})
        is_users = is_registered(recipe.model)
        if self.row in paper.added and not (
            takes(recipe.model, "weights") if is_users else backbone_of(recipe)
        ):
            recipe = load_recipe(recipe, {"pretrained": None})
        if benchmark.published_split:  # its mosaics are among the tiles already
            without = None if recipe.augment.mosaic else "without_mosaics"
            recipe = load_recipe(recipe, {"augment.mosaic": 0, "split_set": without})
        if benchmark.smoke:
            small = {k: v for k, v in SMOKE_OPTIONS.items() if k in variant_options(recipe.model)}
            if is_users:  # whose other options may mean anything
                small = {"backbone": "resnet18"} if has_larger_resnet(recipe, "resnet18") else {}
            smoke = SMOKE | {"predict.crf_engine": "pydensecrf" if has_pydensecrf() else "numba"}
            if recipe.model != "dual_path":  # its backbones are small, and are what it compares
                smoke |= {"model_options": recipe.model_options | small}
            recipe = load_recipe(recipe, smoke)
        scaled = benchmark.scale.overrides(recipe) if benchmark.scale else {}
        self.has_smaller_backbone = "model_options.backbone" in scaled
        overrides = self._overrides(paper, recipe.model)
        recipe = load_recipe(load_recipe(recipe, scaled), overrides)
        source = self.options.weights.get(backbone_of(recipe) or "")
        if source and recipe.pretrained == "imagenet":
            recipe = load_recipe(recipe, {"pretrained": source})
        return with_backbones_weights(recipe, scaled | overrides)

    def _overrides(self, paper: Paper, model: str) -> dict[str, Any]:
        """An added row keeps its network, and of `model_options` takes those that it has."""
        from rsseg_tf.models.registry import variant_options

        if self.row not in paper.added:
            return dict(self.options.overrides)
        own = {f"model_options.{key}" for key in variant_options(model)}
        return {
            key: value
            for key, value in flattened(self.options.overrides).items()
            if key in own or key.split(".")[0] not in ("model", "model_options")
        }

    def _substitute(self, recipe: Recipe, anew: bool) -> str | None:
        """A run that has begun keeps its weights, whichever can be had today."""
        if not (hub := substitute_weights(recipe)) or "pretrained" in self.options.overrides:
            return None
        if not anew and (run := Run(self.run)).has_progress:
            with suppress(InputError):  # which training it reports
                return hub if run.recipe().pretrained == hub else None
        return hub if backbone_of(recipe) in self.options.unavailable else None

    @cached_property
    def code_digest(self) -> str | None:
        """The hash of what the user's network and loss compute, if the row has either."""
        from rsseg_tf.training.run.code_digest import code_digest

        return on_cpu(code_digest, self.recipe, self.channel_counts) if self.code else None

    @property
    def earlier_code(self) -> str | None:
        """The hash in a stored run that was trained with another version of the user's code."""
        stored = read_json(self.run / "run.json").get("code") if self.code else None
        return stored if stored and stored != self.code_digest else None

    def fitted(self, fit: MemoryFit) -> Recipe:
        return self.recipe.model_copy(update=fit._asdict())

    def scored_on(self, part: str) -> tuple[Dataset, str]:
        """Return the dataset and the split that a part stands for."""
        split_set, _, split = part.rpartition("-")
        return self.dataset.with_splits(split_set or None), split

    def _inputs(self) -> tuple[list[str], list[str]]:
        from rsseg_tf.training.plan import choose_inputs

        offered = heights_of(self.dataset.split("train", labelled=True))
        return choose_inputs(self.dataset, self.recipe.inputs, offered, quiet=True)

    @property
    def channel_counts(self) -> ChannelCounts:
        return ChannelCounts(len(self.dataset.table), *map(len, self._inputs()))

    def check(self, part: str) -> None:
        """Refuse now what would fail after hours of training."""
        _, heights = self._inputs()
        if self.code:  # which builds the user's network
            self.key(SIZE_PART)
        if part == SIZE_PART:
            return
        data, split = self.scored_on(part)
        scenes = self.dataset.split("train") + data.split(split, labelled=True)
        for kind in heights:
            if lacking := [scene.id for scene in scenes if not getattr(scene, kind)]:
                raise InputError(f"{data.path}: the {kind} of {listing(lacking)} is missing")
        if missing := [file for scene in scenes for file in scene.files if not file.is_file()]:
            raise InputError(f"{data.path}: no such file: {listing(missing, 3)}")
        if self.method and self.recipe.predict.crf_engine == "pydensecrf":
            require_pydensecrf(other_engine="--set predict.crf_engine=numba")

    def scenes_of(self, part: str) -> dict[str, tuple[str, ...] | None]:
        """Return the ids of the scenes that a part is trained, validated and scored on."""
        data, split = self.scored_on(part)
        trained = {name: self.dataset.splits.get(name) for name in ("train", "val")}
        return trained | {part: data.splits.get(split)}

    def _facts(self, part: str) -> list[Any]:
        """Return what decides a part. Its stored scores have the hash of that as their key."""
        data, recipe = self.dataset, recipe_facts(self.recipe)
        recipe |= {"code": self.code_digest} if self.code else {}
        if part == SIZE_PART:
            return [recipe, data.bands, heights_of(data.split("train")), len(data.table)]
        splits = self.scenes_of(part)
        scenes = [scene_facts(data.scenes[i]) for ids in splits.values() for i in ids or ()]
        table = data.table.model_dump(mode="json", exclude_defaults=True)
        return [recipe, self.method, splits, scenes, data.bands, table, data.bands_by_position]

    def key(self, part: str) -> str:
        return digest_of(*self._facts(part))

    def file(self, part: str) -> Path:
        if part == SIZE_PART:  # not in the run's folder, which need not exist
            return self.options.out / "sizes" / self.benchmark.folder_name / f"{self.row}.json"
        return self.run / "scores" / f"{self.row}-{part}.json"

    def maps(self, part: str) -> Path:
        return self.run / "maps" / f"{self.row}-{part}"

    @property
    def _timing(self) -> Path:
        return self.run / "scores" / "timing.json"

    @property
    def _lacks_timing(self) -> bool:
        return self.is_timed and Run(self.run).model.exists() and not read_json(self._timing)

    def result(self, part: str) -> dict[str, Any] | None:
        """Return the stored scores, if they are of this recipe and this data."""
        if not (stored := read_json(file := self.file(part))):
            return None
        facts = self._facts(part)
        stored = upgraded_scores(stored, file, facts, Run(self.run), self.recipe, self.dataset)
        return stored | read_json(self._timing) if stored.get("key") == digest_of(*facts) else None

    def is_done(self, part: str) -> bool:
        return self.result(part) is not None and (part == SIZE_PART or not self._lacks_timing)

    def carry_out(self, part: str, trained: bool = False) -> None:
        """Do what is left of a part: train unless that was just done, predict, score, and time."""
        if part == SIZE_PART:
            self._store(part, {})
            return
        if not self.result(part):
            if not trained:  # of a finished run, this checks the recipe and the data
                self.train(False, MemoryFit.of(self.recipe))
            self._score(part)
        if self._lacks_timing:
            write_text(self._timing, json.dumps({"timing": time_inference(self.run)}))
        release_memory()

    def train(self, retrain: bool, fit: MemoryFit) -> None:
        note(f"== {self}")
        if earlier := self.earlier_code:
            names = (f"{self.run.name}-{earlier[:8]}{'+' * n}" for n in count())
            aside = next(path for path in map(self.run.with_name, names) if not path.exists())
            note(f"its code has changed, so it is trained again; the earlier run is now {aside}")
            self.run.rename(aside)
        if retrain:
            for stale in ("maps", "scores"):
                shutil.rmtree(self.run / stale, ignore_errors=True)
        train(self.benchmark.dataset, self.fitted(fit), self.run, overwrite=retrain)
        # A finished run resumes nothing, and FCN's checkpoints take 4 GB.
        Run(self.run).drop_checkpoints()
        release_memory()

    def _score(self, part: str) -> None:
        note(f"{self}: mapping and scoring the {part} split")
        notes = [self._tune()] if self.method else []
        (data, split), maps = self.scored_on(part), self.maps(part)
        predict(
            self.run,
            data,
            maps,
            split=split,
            refine=self.method,
            engine=self.options.engine,
            scheduler=self.options.scheduler,
            overwrite=True,
            precision="float32",
        )
        self._store(
            part, {"scores": evaluate(data, maps, split=split, blocks=True), "notes": notes}
        )

    def _store(self, part: str, content: dict[str, Any]) -> None:
        size = count_size(self.recipe, self.channel_counts)
        own = {"format": FORMAT, "key": self.key(part), "size": size}
        write_text(self.file(part), json.dumps(own | content))

    def _tune(self) -> str:
        assert self.method is not None
        split, bands = "val" if self.dataset.splits.get("val") else "train", self.dataset.bands
        guide = self.benchmark.protocol.guide if self.benchmark.protocol else ()
        settings = {
            "guide_bands": [bands.index(band) + 1 for band in guide if band in bands] or None
        }
        tune_crf(
            self.run,
            self.dataset,
            split=split,
            metric="overall_accuracy",
            methods=[self.method],
            settings=settings,
            engine=self.options.engine,
            overwrite=True,
        )
        return f"CRF parameters were chosen on the {split} scenes."
