"""Migrating recipe files of earlier formats."""

from typing import Any

from rsseg_tf.support.config import check_format
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.training.recipe.schema import FORMAT, SHIPPED

# The files that hold what a `base` meant in a format, where it means something else today.
_BASES = {
    ("1", "quick"): "scratch.yaml",
    ("1", "best"): "format1/best.yaml",
    ("2", "quick"): "format2/quick.yaml",
    ("2", "best"): "format2/best.yaml",
    ("3", "quick"): "format3/quick.yaml",
    ("3", "best"): "format3/best.yaml",
    **{(format, "aspp_decoder"): "format3/aspp_decoder.yaml" for format in "123"},
}
# The keys in which a paper's recipe has changed, and which a run of another release keeps.
KEPT_KEYS = ("optimizer.weight_decay", "model_options.multi_grid")


def upgraded_recipe(data: dict[str, Any], source: InputPath) -> dict[str, Any]:
    """Return the content of a recipe file in today's format, which one that states none has."""
    check_format(data, FORMAT, source)
    base = _BASES.get((str(data.get("format")), str(data.get("base"))))
    return _with_bank(data) | {"format": FORMAT} | ({"base": SHIPPED / base} if base else {})


def _with_bank(data: dict[str, Any]) -> dict[str, Any]:
    """`reuse` was the number of steps that a tile served, which a bank's `passes` now is."""
    if "reuse" not in data:
        return data
    rest = {key: value for key, value in data.items() if key != "reuse"}
    return {"bank": None if str(data["reuse"]) == "1" else {"passes": data["reuse"]}} | rest
