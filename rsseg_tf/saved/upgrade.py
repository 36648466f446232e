"""Migrating the metadata of models of earlier formats."""

import colorsys
from contextlib import suppress
from typing import Any

from rsseg_tf.raster.class_colours import to_hex
from rsseg_tf.support.config import check_format
from rsseg_tf.support.remote.remote_file import InputPath

METADATA_FORMAT = 3  # a class without a colour is shown by its name, and not by its index
RUN_FORMAT = 4  # its `data_digest` is from `digest_of`


def upgraded_metadata(data: dict[str, Any], source: InputPath) -> dict[str, Any]:
    """Return a model's metadata in today's format, with the colours that its maps have had."""
    check_format(data, METADATA_FORMAT, source)
    if int(data.get("format", METADATA_FORMAT)) < 3:
        with suppress(LookupError, TypeError, AttributeError):  # validation will report it
            for index, own in enumerate(data["table"]["classes"]):
                if not (own.get("color") or own.get("shown_as")):
                    own["shown_as"] = _hue_of(index)
    with suppress(LookupError, TypeError):
        _drop_guessed_ranges([*data["bands"], *data.get("heights", ())])
    return data | {"format": METADATA_FORMAT}


def _drop_guessed_ranges(channels: list[dict[str, Any]]) -> None:
    """`save_model` knows no range, and used to store four standard deviations for one."""
    if all(
        (own["low"], own["high"]) == (own["mean"] - 4 * own["std"], own["mean"] + 4 * own["std"])
        for own in channels
    ):
        for own in channels:
            del own["low"], own["high"]


def _hue_of(index: int) -> str:
    if index == 0:
        return "#C8C8C8"
    rgb = colorsys.hsv_to_rgb((index - 1) * 0.618034 % 1, 0.75, 0.9 - index % 3 / 10)
    return to_hex(tuple(round(part * 255) for part in rgb))
