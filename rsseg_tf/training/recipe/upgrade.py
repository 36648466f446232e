"""What the names of the shipped recipes meant in earlier formats."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from rsseg_tf.support.config import check_format, flattened, with_overrides
from rsseg_tf.training.recipe.schema import DINO, ENCODER_OPTIONS, FORMAT, Recipe

SHIPPED = Path(__file__).parents[2] / "recipes"
# The keys of `quick` that differ among runs of format 1: the earlier value, and the later.
_REVISED = {"optimizer.name": ("adamw", "muon"), "optimizer.lr": (0.004, 0.01)}


@dataclass(frozen=True)
class Edition:
    """The shipped recipes as a release had them."""

    renamed: Mapping[str, str] = field(default_factory=dict)  # to the files that now hold them
    before_muon: bool = False

    def file(self, name: str) -> Path:
        return SHIPPED / f"{self.renamed.get(name, name)}.yaml"

    def shipped(self, name: str, data: dict[str, Any]) -> dict[str, Any]:
        """Return the content of `file(name)` as this edition had it."""
        return _unrevised(data) if self.before_muon and name == "quick" else data

    def loaded(self, recipe: Recipe, load: Callable[[str, "Edition"], Recipe]) -> dict[str, Any]:
        """Undo what has changed in the shipped recipe that `recipe` was loaded from."""
        data, is_first = recipe.model_dump(), self.renamed == _FIRST.renamed
        if recipe.pixel_size == "auto" if is_first else self.renamed and recipe.model == DINO:
            flat, undoings = flattened(data), []
            for name, later in product(self.renamed, (TODAY, BEFORE_DINO)[: 1 + is_first]):
                then, now = (
                    flattened(load(name, edition).model_dump())
                    for edition in (Edition(self.renamed), later)
                )
                kept = [key for key in now if key in flat and flat[key] == now[key]]
                undoings.append({key: then.get(key) for key in kept})
            data = with_overrides(data, max(undoings, key=len))
            options = data["model_options"].items()
            own = {k: v for k, v in options if k not in ENCODER_OPTIONS and v is not None}
            data |= {"model_options": own} | ({"auto": ()} if is_first else {})
        return _unrevised(data) if self.before_muon else data

    def for_changes(self, changes: Mapping[str, Any]) -> "Edition":
        """Return the edition to change so: today's `quick` and `best` suit no other network."""
        flat = flattened(changes)
        weights = str(flat.get("pretrained", "published")).lower()
        is_other = (
            weights in ("none", "imagenet")
            or weights.endswith((".pth", ".h5", ".hdf5"))
            or not str(flat.get("model_options.encoder", "dinov2")).startswith("dinov2")
        )
        is_other = flat["model"] != DINO if "model" in flat else is_other
        return BEFORE_DINO if is_other and self == TODAY else self


TODAY = Edition()
BEFORE_DINO = Edition({"quick": "format2/quick", "best": "format2/best"})
_FIRST = Edition({"quick": "scratch", "best": "format1/best"})


def edition_of_file(data: dict[str, Any], path: Path, asked: Edition) -> Edition:
    """Take the format out of a file's content, and return the edition that its `base` is from."""
    check_format(data, FORMAT, path)
    stated = str(data.pop("format", None))
    if stated == "1":
        return replace(asked, renamed=_FIRST.renamed)
    return BEFORE_DINO if stated == "2" and asked == TODAY else asked


def as_begun(load: Callable[[Edition], Recipe], stored: Recipe, run_format: int) -> Recipe:
    """Return a recipe as the release read it that began a run, whose own recipe is `stored`."""
    if run_format > 1:
        return load(BEFORE_DINO if run_format == 2 else TODAY)
    earlier = load(replace(_FIRST, before_muon=True))
    then, kept = (flattened(each.model_dump()) for each in (earlier, stored))
    return earlier if all(then[key] == kept[key] for key in _REVISED) else load(_FIRST)


def _unrevised(data: dict[str, Any]) -> dict[str, Any]:
    flat = flattened(data)
    olds = {key: old for key, (old, new) in _REVISED.items() if str(flat[key]) == str(new)}
    # Only Muon marks a recipe as today's `quick`: the rate alone may be a paper's.
    return with_overrides(data, olds) if "optimizer.name" in olds else data
