"""`rsseg-tf prepare`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli.shell import Overwrite


def command(
    benchmark: Annotated[str, Argument(help="potsdam or vaihingen.")],
    download: Annotated[str, Argument(help="The archive, or a folder: packed or unpacked.")],
    out: Annotated[Path, Option(help="The folder for the rasters and dataset.yaml.")],
    overwrite: Overwrite = False,
) -> None:
    """Turn an ISPRS download into a dataset file."""
    print(rsseg_tf.prepare(benchmark, download, out, overwrite=overwrite))
