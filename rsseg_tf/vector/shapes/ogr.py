"""Calling GDAL's vector drivers."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.database import FileBusy
from rsseg_tf.vector.shapes.other_tools import refuse_other_tools

NAME_THE_ENCODING = "name it with --encoding, such as gbk or cp1251, or `encoding:` on the label"


@contextmanager
def ogr(path: InputPath, problem: str = "not a vector file that opens") -> Iterator[ModuleType]:
    """Yield pyogrio. It loads pandas where there is one, so a command without shapes spares it."""
    import pyogrio

    try:
        with warnings.catch_warnings(action="ignore"):  # unclosed rings and such are mended later
            yield pyogrio
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        if "database is locked" in str(error):
            raise FileBusy(path) from None
        refuse_other_tools(path)
        # pyogrio's advice is about a prefix to the path, which no command takes.
        cause = re.sub(r"[.;\s]*It might help.*", "", first_line(error))
        raise InputError(f"{path}: {problem} ({cause})") from None
    except UnicodeError:
        raise InputError(f"{path}: is in another code page; {NAME_THE_ENCODING}") from None
