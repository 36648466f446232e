"""`rsseg-tf check-points`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.evaluate import Classes
from rsseg_tf.cli.shell import Overwrite


def command(
    map: Annotated[str, Argument(help="The map to check.")],
    out: Annotated[
        Path, Option(help="A .gpkg, .geojson, .shp, .kml, .gpx, .csv, .xlsx or .ods file.")
    ],
    count: Annotated[int, Option(help="How many points.")] = 500,
    classes: Classes = None,
    seed: Annotated[int, Option(help="Decides where the points fall.")] = 0,
    crs: options.Crs = None,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw random points to fill in, from which `evaluate` estimates how right a map is."""
    print(
        rsseg_tf.check_points(
            map,
            out,
            count=count,
            classes=classes,
            seed=seed,
            crs=crs,
            overwrite=overwrite,
            silence=silence or (),
        )
    )
