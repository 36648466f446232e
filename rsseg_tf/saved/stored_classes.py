"""The class table of a run. Nothing of its network is needed for that, not even a plugin."""

import json
import zipfile

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.saved.metadata import parse_metadata
from rsseg_tf.support.remote.remote_file import InputPath

CONFIG_BYTES = 32 << 20


def stored_classes(model: InputPath) -> ClassTable:
    """Return the classes in the metadata of a .keras file."""
    cards: list[str | None] = []
    try:
        with zipfile.ZipFile(model) as archive, archive.open("config.json") as config:
            json.loads(config.read(CONFIG_BYTES), object_hook=lambda o: cards.append(o.get("card")))
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, RecursionError) as error:
        raise InputError(f"{model}: not the model of a whole run ({first_line(error)})") from None
    return parse_metadata(next(filter(None, cards), None), model).table
