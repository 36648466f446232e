"""`rsseg-tf vectorize`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.evaluate import Classes
from rsseg_tf.cli.shell import Overwrite, Regularize


def command(
    maps: Annotated[
        list[str], Argument(help="Maps or masks of objects, their folders, or patterns.")
    ],
    out: Annotated[Path, Option(help="A .gpkg, .geojson, .shp or .kml file.")],
    min_area: Annotated[float, Option(help="Leave out polygons under this many m2.")] = 0.0,
    simplify: Annotated[float, Option(help="Let outlines move by this many metres.")] = 0.0,
    only: Annotated[
        list[str] | None, Option(metavar="CLASS", help="Only this class; may be repeated.")
    ] = None,
    merge_below: Annotated[
        float, Option(metavar="M2", help="Give smaller regions to their largest neighbour.")
    ] = 0.0,
    regularize: Regularize = False,
    crs: options.Crs = None,
    classes: Classes = None,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn maps into one layer of polygons."""
    print(
        rsseg_tf.vectorize(
            maps,
            out,
            min_area=min_area,
            simplify=simplify,
            classes=classes,
            overwrite=overwrite,
            only=only,
            merge_below=merge_below,
            regularize=regularize,
            crs=crs,
            silence=silence or (),
        )
    )
