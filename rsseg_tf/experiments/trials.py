"""One row on one dataset with one seed: its recipe, its checks, and its cached scores."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rsseg_tf.crf.availability import has_pydensecrf, require_pydensecrf
from rsseg_tf.datasets.dataset import Dataset, heights_of, load_dataset
from rsseg_tf.errors import InputError, listing
from rsseg_tf.evaluation.scoring import evaluate
from rsseg_tf.experiments.paper import Paper, Protocol
from rsseg_tf.inference.prediction import predict
from rsseg_tf.saved.files import model_file, read_keras_card
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import write_text
from rsseg_tf.training.loop import release_memory, train
from rsseg_tf.training.recipe import Recipe, load_recipe
from rsseg_tf.workflows.crf_tuning import tune_crf

FORMAT = 1
SMOKE: dict[str, Any] = {
    "tile": 64,
    "batch_size": 2,
    "steps": 4,
    "pretrained": None,
    "predict.overlap": 0,
}
SMOKE_OPTIONS = {"backbone": "resnet18", "fc_width": 64, "width": 8}


@dataclass(frozen=True)
class Arena:
    """A dataset to run rows on. Only on a benchmark do the reported scores stand beside ours."""

    name: str
    dataset: Dataset
    protocol: Protocol | None = None
    notes: tuple[str, ...] = ()
    smoke: bool = False
    published_split: bool = False


@dataclass(frozen=True)
class Options:
    out: Path
    overrides: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, str] = field(default_factory=dict)  # local files, by backbone
    engine: str = "auto"
    overwrite: bool = False


def backbone_of(recipe: Recipe) -> str:
    from rsseg_tf.models.registry import variant_options

    option = variant_options(recipe.model).get("backbone")
    return str(recipe.model_options.get("backbone", option.default if option else "vgg16"))


class Trial:
    def __init__(self, paper: Paper, arena: Arena, row: str, seed: int, options: Options) -> None:
        self.arena, self.row, self.options = arena, row, options
        self.method = paper.rows[row].refine
        self.recipe = self._recipe(paper, seed)
        self.dataset = load_dataset(arena.dataset, self.recipe.split_set)
        shared = next(
            name for name, r in paper.rows.items() if r.set == paper.rows[row].set and not r.quoted
        )
        self.run = (
            options.out
            / "runs"
            / (arena.name + "-paper-split" * arena.published_split)
            / f"{shared}-seed{seed}"
        )

    def _recipe(self, paper: Paper, seed: int) -> Recipe:
        arena, own = self.arena, paper.set | paper.rows[self.row].set
        if arena.protocol:
            own = {"inputs.required": True, **arena.protocol.set, **own}
        recipe = load_recipe(paper.recipe, own | {"seed": seed})
        if arena.published_split:  # its mosaics are among the tiles already
            without = None if recipe.augment.mosaic else "without_mosaics"
            recipe = load_recipe(recipe, {"augment.mosaic": 0, "split_set": without})
        if arena.smoke:
            from rsseg_tf.models.registry import variant_options

            small = {k: v for k, v in SMOKE_OPTIONS.items() if k in variant_options(recipe.model)}
            smoke = SMOKE | {"predict.crf_engine": "pydensecrf" if has_pydensecrf() else "numba"}
            if recipe.model != "dual_path":  # its backbones are small, and are what it compares
                smoke |= {"model_options": recipe.model_options | small}
            recipe = load_recipe(recipe, smoke)
        recipe = load_recipe(recipe, self.options.overrides)
        if recipe.pretrained == "imagenet" and backbone_of(recipe) in self.options.weights:
            recipe = load_recipe(recipe, {"pretrained": self.options.weights[backbone_of(recipe)]})
        return recipe

    def check(self, split: str) -> None:
        """Refuse now what would fail after hours of training."""
        from rsseg_tf.training.plan import choose_inputs

        data = self.dataset
        learnt = data.split("train", labelled=True)
        scenes = learnt + data.split(split, labelled=True)
        _, heights = choose_inputs(data, self.recipe.inputs, heights_of(learnt), quiet=True)
        for kind in heights:
            if lacking := [scene.id for scene in scenes if not getattr(scene, kind)]:
                raise InputError(f"{data.path}: the {kind} of {listing(lacking)} is missing")
        if missing := [file for scene in scenes for file in scene.files if not file.is_file()]:
            raise InputError(f"{data.path}: no such file: {listing(missing, 3)}")
        if self.method and self.recipe.predict.crf_engine == "pydensecrf":
            require_pydensecrf(other_engine="--set predict.crf_engine=numba")

    def _key(self, split: str) -> str:
        scenes = {name: self.dataset.splits.get(name) for name in ("train", "val", split)}
        files = [
            (file.name, file.stat().st_size, file.stat().st_mtime_ns)
            for ids in scenes.values()
            for i in ids or ()
            for file in self.dataset.scenes[i].files
            if file.exists()
        ]
        recipe = self.recipe.model_dump(
            mode="json", exclude={"checkpoint_every"}, exclude_defaults=True
        )
        return hashlib.sha256(repr([recipe, self.method, scenes, files]).encode()).hexdigest()

    def _file(self, split: str) -> Path:
        return self.run / "scores" / f"{self.row}-{split}.json"

    def result(self, split: str) -> dict[str, Any] | None:
        """Return the stored scores, if they are of this recipe and this data."""
        try:
            stored = json.loads(self._file(split).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None
        return stored if stored.get("key") == self._key(split) else None

    def carry_out(self, split: str, retrain: bool) -> None:
        """Train, or go on training, then predict and score."""
        note(f"== {self.arena.name}: {self.row}, seed {self.recipe.seed}, {split} split")
        if retrain:
            for stale in ("maps", "scores"):
                shutil.rmtree(self.run / stale, ignore_errors=True)
        train(self.arena.dataset, self.recipe, self.run, overwrite=retrain)
        # A finished run resumes nothing, and FCN's checkpoints take 4 GB.
        shutil.rmtree(self.run / "checkpoints", ignore_errors=True)
        notes = [self._tune()] if self.method else []
        maps = self.run / "maps" / f"{self.row}-{split}"
        predict(
            self.run,
            self.dataset,
            maps,
            split=split,
            refine=self.method,
            engine=self.options.engine,
            overwrite=True,
        )
        scores = evaluate(self.dataset, maps, split=split)
        stored = {"format": FORMAT, "key": self._key(split), "scores": scores, "notes": notes}
        write_text(self._file(split), json.dumps(stored | {"size": self._size()}))
        release_memory()

    def _tune(self) -> str:
        assert self.method is not None
        split, bands = "val" if self.dataset.splits.get("val") else "train", self.dataset.bands
        guide = self.arena.protocol.guide if self.arena.protocol else ()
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
        )
        return f"CRF parameters were chosen on the {split} scenes."

    def _size(self) -> dict[str, float]:
        """Count the network for 512 px."""
        from rsseg_tf import models
        from rsseg_tf.training.plan import build_network

        card = read_keras_card(model_file(self.run))
        network = build_network(card, size=512)
        return {
            "parameters": models.count_parameters(network),
            "multiply_adds": models.count_multiply_adds(network),
        }
