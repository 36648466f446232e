"""`rsseg-tf init`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli.shell import (
    Overwrite,
)


def command(
    images: Annotated[Path, Argument(help="A folder of images, or one image.")],
    labels: Annotated[Path, Argument(help="A folder of labels, or one label or vector file.")],
    out: Annotated[Path, Option(help="The dataset file to write.")] = Path("dataset.yaml"),
    field: Annotated[str | None, Option(help="The field that holds a polygon's class.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draft a dataset file from your images and labels."""
    print(rsseg_tf.init(images, labels, out, field=field, overwrite=overwrite))
