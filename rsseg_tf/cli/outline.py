"""`rsseg-tf outline`"""

from pathlib import Path
from typing import Annotated, Unpack

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite
from rsseg_tf.support.keywords import spelt_out


@spelt_out
def command(
    image: options.OneImage,
    prompts: Annotated[str, Argument(help="Boxes or points: a vector file or a table.")],
    out: Annotated[Path, Option(help="A .gpkg, .geojson, .shp or .kml file.")],
    regularize: Annotated[
        bool, Option("--regularize", help="Straighten edges, and square corners.")
    ] = False,
    size: Annotated[
        float | None, Option(metavar="METRES", help="About how long the objects under points are.")
    ] = None,
    layer: options.Layer = None,
    encoding: options.Encoding = None,
    crs: options.Crs = None,
    pretrained: Annotated[
        str, Option(metavar="SOURCE", help="SAM's weights: published, or a folder.")
    ] = "published",
    precision: Annotated[str, Option(help="float32 or int8; auto is the faster.")] = "auto",
    silence: options.Silence = None,
    overwrite: Overwrite = False,
    **flags: Unpack[options.ImageFlags],
) -> None:
    """Outline the object in each box, or under each point."""
    file = rsseg_tf.outline(
        image, prompts, out, regularize=regularize, size=size, layer=layer, encoding=encoding,
        crs=crs, pretrained=pretrained, precision=precision, silence=silence or (),
        overwrite=overwrite, **flags,
    )  # fmt: skip
    print(file)
