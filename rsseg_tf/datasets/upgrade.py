"""Migrating dataset files of earlier formats."""

from typing import Any

from rsseg_tf.datasets.schema import FORMAT
from rsseg_tf.support.config import check_format
from rsseg_tf.support.remote.remote_file import InputPath


def upgraded_dataset(data: dict[str, Any], source: InputPath) -> dict[str, Any]:
    """Return the content of a dataset file in today's format. One that states none has format 1."""
    check_format(data, FORMAT, source)
    # Format 1 took no notice of band names in images, so those may contradict the file.
    implied = {"bands_by_position": True} if str(data.get("format", 1)) == "1" else {}
    return implied | data | {"format": FORMAT}
