"""The run folder: who may write it, and what it records."""

import csv
import io
import json
import platform
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rsseg_tf.errors import InputError, listing
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.saved.runs import TAUGHT_SAMPLES, read_record, write_record
from rsseg_tf.support.config import dump_yaml, flattened
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding, current_log, recorded_stops
from rsseg_tf.support.outputs import sweep, write_text
from rsseg_tf.support.parallel import usable_cores
from rsseg_tf.support.version import VERSION
from rsseg_tf.training.devices.memory_budget import MemoryFit
from rsseg_tf.training.recipe import Recipe, load_recipe
from rsseg_tf.training.recipe.choice import Fallback, RecipeRequest
from rsseg_tf.training.recipe.sources import with_absolute_sources
from rsseg_tf.training.run.checkpoints import checkpoint_files

HISTORY_COLUMNS = ("step", "loss", "lr", "val_overall_accuracy", "val_mean_iou")
# What may change between the parts of a run. A change of the last two is recorded by `refit`.
FREE_KEYS = ("checkpoint_every", *MemoryFit._fields)
LABELLED_ONLY = "labelled-only.keras"  # the model before self-training
# All that a run writes beside its record, as patterns. The model is last: see `start`.
_CHECKPOINTS = ("checkpoints/step-[0-9]*.npz", "checkpoints/best.keras")
_OWN = (
    *_CHECKPOINTS, "logs/events.out.tfevents.*", "history.csv", "curves.png", "crf.json",
    "recipe.yaml", LABELLED_ONLY, MODEL_FILE,
)  # fmt: skip


class Run:
    """A run folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.model = path / MODEL_FILE
        self.checkpoints = path / "checkpoints"
        self._replaced = path / "replaced"
        self.best_so_far = self.checkpoints / "best.keras"

    def check_usable(self) -> None:
        """Refuse a path that holds something else than a run."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file; a run needs a folder")
        if (self.path / TAUGHT_SAMPLES).exists() and not (self.path / "recipe.yaml").exists():
            raise InputError(f"{self.path}: is a run of `teach`; choose another --out")
        if self.path.is_dir() and not self._has_record:
            others = [entry.name for entry in self.path.iterdir() if not entry.name.startswith(".")]
            if others:
                raise InputError(
                    f"{self.path}: is not a run and is not empty ({listing(others, 3)}); "
                    "choose another --out"
                )

    @property
    def _has_record(self) -> bool:
        """Other programs write a run.json too. Ours may be damaged, but has a recipe beside it."""
        try:
            record = json.loads((self.path / "run.json").read_bytes())
            return "rsseg_tf" in record.get("versions", ())
        except (ValueError, AttributeError, TypeError):
            return (self.path / "recipe.yaml").exists()
        except OSError:
            return False

    def record(self) -> dict[str, Any]:
        return read_record(self.path)

    @property
    def is_of_this_release(self) -> bool:
        return bool(self.record().get("versions", {}).get("rsseg_tf") == VERSION)

    def fallback(self) -> Fallback | None:
        stored = self.record().get("fallback")
        return Fallback(**stored) if stored else None

    def silenced_stops(self) -> list[Finding]:
        """Return the stops that were answered for this run, which need no answer again."""
        found = self.record().get("findings", ())
        return recorded_stops(own for own in found if own.get("silenced"))

    def add_silenced_stops(self) -> None:
        """Record those that a resumed run has met for the first time."""
        known = {own.code for own in self.silenced_stops()}
        found = log.as_data() if (log := current_log()) else []
        if new := [own for own in found if own.get("silenced") and own["code"] not in known]:
            self.update_record({"findings": [*self.record().get("findings", ()), *new]})

    def recipe(self) -> Recipe:
        self.record()  # refuses a later release's run by its format, before its keys are read
        return load_recipe(self.path / "recipe.yaml")

    def recipe_for(self, request: RecipeRequest, resuming: bool) -> tuple[Recipe, Fallback | None]:
        """Return the recipe that a command means here, and whether it stands in for another."""
        if resuming:
            fallback = self.fallback()
            recipe = request.to_resume(self.recipe(), fallback, self.is_of_this_release)
        else:
            recipe, fallback = request.to_begin()
        return with_absolute_sources(recipe), fallback

    @property
    def has_progress(self) -> bool:
        return self.model.exists() or bool(checkpoint_files(self.checkpoints))

    def resumes(self, overwrite: bool) -> bool:
        return self.has_progress and not overwrite

    def check_same(self, recipe: Recipe, same_data: bool) -> None:
        """Refuse to continue with another recipe or other data."""
        way_out = "to start again pass --overwrite, or choose another --out"
        if not same_data:
            raise InputError(
                f"{self.path}: was trained on other data: the dataset's scenes, pixels, labels, "
                f"inputs or classes have changed; {way_out}"
            )
        old, new = (flattened(each.model_dump(mode="json")) for each in (self.recipe(), recipe))
        changes = [
            f"{key} was {old.get(key)}, is {new.get(key)}"
            for key in old | new
            if _as_typed(old.get(key)) != _as_typed(new.get(key)) and key not in FREE_KEYS
        ]
        if changes:
            raise InputError(
                f"{self.path}: the recipe has changed ({listing(changes, 3)}); {way_out}"
            )

    def check_code(self, digest: str | None) -> None:
        """Refuse to continue with a registered network or loss that computes something else."""
        record = self.record()
        if record.get("code") == digest:
            return
        alike = (record["versions"].get(name) == version(name) for name in ("tensorflow", "keras"))
        if not (self.is_of_this_release and all(alike)):
            note(f"{self.path}: began with other versions, so a change to your code cannot be told")
            return
        raise InputError(
            f"{self.path}: your network or loss has changed since this run began; to start again "
            "pass --overwrite, or choose another --out"
        )

    def start(self, recipe: Recipe, record: Mapping[str, Any]) -> None:
        """Clear what an earlier run left, and record this one. A finished one is set aside."""
        if self.model.exists():
            self._replaced.mkdir(exist_ok=True)
            shutil.copy(self.path / "run.json", self._replaced)
            # Until the model has moved, the earlier run is still here.
            for path in [path for pattern in _OWN for path in self.path.glob(pattern)]:
                (aside := self._replaced / path.relative_to(self.path)).parent.mkdir(exist_ok=True)
                path.replace(aside)
        _delete(self.path, _OWN)
        versions = {name: version(name) for name in ("tensorflow", "keras", "numpy", "rasterio")}
        versions |= {"rsseg_tf": VERSION, "python": platform.python_version()}
        machine = {"platform": platform.platform(), "cores": usable_cores()}
        own = {"finished": False, "versions": versions, "seed": recipe.seed}
        write_record(self.path, {**record, **own, "hardware": machine | record["hardware"]})
        write_text(self.path / "recipe.yaml", dump_yaml(recipe.model_dump(mode="json")))

    def fits(self) -> list[dict[str, Any]]:
        """Return each way in which the run was fitted to its device, and the step it began at."""
        first = {"step": 0, **MemoryFit.of(self.recipe())._asdict()}
        return [first, *self.record().get("refitted", ())]

    def refit(self, step: int, fit: MemoryFit) -> bool:
        """Record that the steps from `step` on are taken with `fit`; return whether that is new."""
        first, *later = self.fits()
        later = [entry for entry in later if entry["step"] < step]  # the others' steps were lost
        changed = MemoryFit(*([first, *later][-1][key] for key in MemoryFit._fields)) != fit
        if changed:
            later.append({"step": step, **fit._asdict()})
        if later != self.record().get("refitted", []):
            self.update_record({"refitted": later})
        return changed

    def finish(self, outcome: Mapping[str, Any]) -> None:
        self.update_record({"finished": True, **outcome})
        _delete(self._replaced, ("run.json", *_OWN))
        with suppress(OSError):
            self._replaced.rmdir()

    def drop_checkpoints(self) -> None:
        _delete(self.path, _CHECKPOINTS)

    def update_record(self, changes: Mapping[str, Any]) -> None:
        write_record(self.path, {**self.record(), **changes})

    def history(self) -> list[dict[str, str]]:
        with (self.path / "history.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    def write_history(self, rows: Sequence[Mapping[str, Any]]) -> None:
        sink = io.StringIO()
        columns = dict.fromkeys([*HISTORY_COLUMNS, *(key for row in rows for key in row)])
        writer = csv.DictWriter(sink, list(columns), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_text(self.path / "history.csv", sink.getvalue())


def _delete(folder: Path, patterns: Sequence[str]) -> None:
    """Delete the files that match, and their folders unless they hold something else."""
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        path.unlink()
    for name in ("checkpoints", "logs"):
        sweep(folder / name)
        with suppress(OSError):
            (folder / name).rmdir()


def _as_typed(value: Any) -> Any:
    """Return a value as recipe.yaml gives it back: a network's options stay text there."""
    return [_as_typed(item) for item in value] if isinstance(value, list) else str(value).lower()
