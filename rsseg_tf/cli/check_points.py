"""`rsseg-tf check-points`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli.shell import Overwrite


def command(
    map: Annotated[str, Argument(help="The map to check.")],
    out: Annotated[Path, Option(help="The .gpkg or .geojson file to write.")],
    count: Annotated[int, Option(help="How many points.")] = 500,
    classes: Annotated[
        str | None, Option(help="For another program's map: isprs, or a dataset file.")
    ] = None,
    seed: Annotated[int, Option(help="Decides where the points fall.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Draw random points to fill in, from which `evaluate` estimates how right a map is."""
    print(
        rsseg_tf.check_points(
            map, out, count=count, classes=classes, seed=seed, overwrite=overwrite
        )
    )
