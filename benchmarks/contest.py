"""python -m benchmarks.contest DATASET...: recipes against a pretrained U-Net, on the colours."""

import hashlib
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.peer_maps import COLOURS, peer_maps
from benchmarks.timers import Rows, cost_of, program, side_by_side
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.differences import metric_of, paired_difference, unit_confusions
from rsseg_tf.support.console import table
from rsseg_tf.support.outputs import write_text
from rsseg_tf.training.recipe.files import recipe_names
from rsseg_tf.training.run.folder import Run

KEPT = Path(__file__).with_name("scores")  # as all trainings together take many hours
# `steps`, what else is known of the training, and for each split the confusions of its ground.
Result = dict[str, Any]


class Trial(NamedTuple):
    name: str
    dataset: Dataset
    split_set: str | None
    folder: Path

    def confusions(self, maps: Path, split: str) -> list[Any]:
        scores = rsseg_tf.evaluate(self.dataset, maps, split=split, blocks=True)
        return list(unit_confusions([[scores]])[0][0][0].tolist())


def slug(text: str) -> str:
    return re.sub(r"\W+", "-", text.lower())


def trial_of(argument: str, out: Path) -> Trial:
    file, _, split_set = argument.partition(":")
    dataset = rsseg_tf.load_dataset(Path(file).absolute(), split_set or None)
    if "val" not in dataset.splits:
        raise InputError(f"{file}: needs a `val` split, on which to choose weights")
    name = " ".join(filter(None, [dataset.name or dataset.path.parent.name, split_set]))
    return Trial(name, dataset, split_set or None, out.absolute() / slug(name))


def run_folder(trial: Trial, recipe: str, seed: int) -> Path:
    """It is named after the recipe's content too, so that a changed recipe is trained anew."""
    return trial.folder / f"{slug(recipe)}-{recipe_digest(recipe.split()[0])}-seed{seed}"


def train_command(trial: Trial, recipe: str, seed: int, run: Path) -> list[str]:
    """As a command, which may choose faster kernels than a Python program can."""
    name, *changes = recipe.split()
    changes += [f"inputs.bands=[{','.join(COLOURS)}]", "inputs.heights=[]"]
    changes += [f"split_set={trial.split_set}"] if trial.split_set else []
    flags = [f"--recipe={name}", f"--out={run}", f"--seed={seed}"]
    return program("train", trial.dataset.path, *flags, *(f"--set={own}" for own in changes))


def trained(trial: Trial, recipe: str, seed: int) -> Path:
    """Return a finished run. `recipe` is a name, and then any KEY=VALUE."""
    if not ((run := run_folder(trial, recipe, seed)) / "model.keras").exists():
        is_resumed = any(run.glob("checkpoints/step-*"))  # so its cost is not known
        cost = cost_of(train_command(trial, recipe, seed, run))
        write_text(run / "cost.json", json.dumps({} if is_resumed else cost._asdict()))
        Run(run).drop_checkpoints()
    return run


def _ours(trial: Trial, recipe: str, seed: int, splits: list[str]) -> Result:
    """Only the tests of a shipped recipe are kept, and only until that recipe changes."""
    file, is_shipped = _kept(trial, f"{slug(recipe)}-seed{seed}"), recipe in recipe_names()
    if result := _known(file, recipe, splits):
        return result
    run = trained(trial, recipe, seed)
    result = json.loads((run / "cost.json").read_text())
    result["steps"] = rsseg_tf.load_recipe(run / "recipe.yaml").steps
    for split in splits:
        rsseg_tf.predict(run, trial.dataset, run / "maps", split=split, overwrite=True)
        result[split] = trial.confusions(run / "maps", split)
    if is_shipped and "test" in splits:
        _keep(file, result | {"recipe": recipe_digest(recipe)})
    return dict(result)


def _known(file: Path, recipe: str, splits: list[str]) -> Result | None:
    result = dict(json.loads(file.read_text())) if file.exists() else {}
    fits = result and result["recipe"] == recipe_digest(recipe) and result.keys() >= set(splits)
    return result if fits else None


def recipe_digest(recipe: str) -> str:
    """What is left out does not change how areas are learnt with the weights."""
    content = rsseg_tf.load_recipe(recipe).model_dump_json(
        exclude={"fallback", "counting"}, exclude_defaults=True
    )
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def _peer(python: Path | None, trial: Trial) -> Result:
    if not (file := _kept(trial)).exists():
        assert python is not None
        validations = peer_maps(python, trial.dataset, maps := trial.folder / "unet")
        result = {"steps": validations[-1][0], "validations": validations}
        result |= {
            s: trial.confusions(maps, s) for s in ("val", "test") if s in trial.dataset.splits
        }
        _keep(file, result)
    return dict(json.loads(file.read_text()))


def _kept(trial: Trial, model: str = "unet") -> Path:
    return KEPT / slug(trial.name) / f"{model}.json"


def _keep(file: Path, result: Result) -> None:
    write_text(file, json.dumps(result, separators=(",", ":")) + "\n")


def _call(job: Callable[[], Result]) -> Result:
    return job()


def _rows(trial: Trial, split: str, contenders: dict[str, list[Result]]) -> Rows:
    rows: Rows = []
    before: list[np.ndarray] = []
    for label, results in contenders.items():
        counts = np.array([result[split] for result in results])
        if before and not np.array_equal(before[0][0].sum(-1), counts[0].sum(-1)):
            raise InputError(f"{trial.name}: {label} has other ground than {_kept(trial).parent}")
        scores = metric_of(counts.sum(1), "mean_iou")
        gains = [paired_difference(other, counts, "mean_iou").text(100, 1) for other in before]
        cost = [
            f"{np.mean(known) / unit:.{digits}f}"
            if (known := [result[key] for result in results if key in result])
            else ""
            for key, unit, digits in (("steps", 1, 0), ("busy", 60, 1), ("megabytes", 1000, 1))
        ]
        by_seed = ", ".join(f"{score:.3f}" for score in scores)
        own = (*cost, f"{scores.mean():.3f}", by_seed, "; ".join(gains))
        rows.append((f"{trial.name}, {split}", label, *own))
        before.append(counts)
    return rows


def command(
    datasets: Annotated[list[str], Argument(help="Dataset files; FILE:NAME picks a split set.")],
    recipe: Annotated[list[str], Option(help="As NAME or 'NAME KEY=VALUE ...'; may be repeated.")],
    seeds: Annotated[int, Option(min=1, help="How many to average over.")] = 2,
    split: Annotated[
        list[str] | None, Option(help="val, the default, to screen ideas; test only at the end.")
    ] = None,
    peer: Annotated[
        Path | None,
        Option(help="A Python with PyTorch, for a U-Net whose scores are not kept yet."),
    ] = None,
    out: Annotated[Path, Option(help="Finished trainings are kept here.")] = Path("runs/contest"),
) -> None:
    """Train each recipe on each dataset, one on each core, and compare it with those before it."""
    trials, splits = [trial_of(argument, out) for argument in datasets], split or ["val"]
    jobs: list[dict[str, list[Callable[[], Result]]]] = []
    for trial in trials:
        jobs.append(
            {"U-Net": [partial(_peer, peer, trial)]} if peer or _kept(trial).exists() else {}
        )
        for name in recipe:
            jobs[-1][name] = [partial(_ours, trial, name, seed, splits) for seed in range(seeds)]
    every = [(job,) for own in jobs for group in own.values() for job in group]
    results = iter(side_by_side(_call, every))
    rows: Rows = []
    for own, trial in zip(jobs, trials, strict=True):
        contenders = {label: [next(results) for _ in group] for label, group in own.items()}
        rows += [row for name in splits for row in _rows(trial, name, contenders)]
    header = ("steps", "minutes of a core", "GB", "mean IoU", "by seed", "points above each before")
    print(table(("data", "model", *header), rows, left=2))


if __name__ == "__main__":
    run_script(command)
