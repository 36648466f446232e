"""`rsseg-tf init`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite


def command(
    images: Annotated[str, Argument(help="A folder of images, or one image.")],
    labels: Annotated[str, Argument(help="A folder of labels, or one label or vector file.")],
    out: Annotated[Path, Option(help="The dataset file to write.")] = Path("dataset.yaml"),
    field: options.Field = None,
    area: Annotated[
        str | None, Option(metavar="FILE", help="The ground that you labelled, or a box W,S,E,N.")
    ] = None,
    bands: Annotated[
        str | None, Option(metavar="NAME,...", help="The images' bands, in their order.")
    ] = None,
    line_width: Annotated[
        float | None, Option(metavar="METRES", help="The width of lines and points.")
    ] = None,
    layer: options.Layer = None,
    encoding: options.Encoding = None,
    objects: Annotated[
        bool, Option("--objects", help="Tell single objects apart, such as houses.")
    ] = False,
    samples: Annotated[
        bool, Option("--samples", help="The shapes are examples; all other ground is unknown.")
    ] = False,
    instances: Annotated[
        bool | None, Option(help="Masks number objects, not classes.  [default: as they look]")
    ] = None,
    keep_border: options.KeepBorder = False,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Draft a dataset file from your images and labels."""
    draft = rsseg_tf.init(
        images,
        labels,
        out,
        field=field,
        area=area,
        bands=bands,
        line_width=line_width,
        layer=layer,
        encoding=encoding,
        objects=objects,
        samples=samples,
        instances=instances,
        keep_border=keep_border,
        silence=silence or (),
        overwrite=overwrite,
    )
    print(draft)
