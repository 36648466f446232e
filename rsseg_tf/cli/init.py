"""`rsseg-tf init`"""

from pathlib import Path
from typing import Annotated, TypedDict, Unpack

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite
from rsseg_tf.support.keywords import Default, spelt_out


class InitFlags(TypedDict, total=False):
    field: options.Field
    area: Annotated[
        str | None, Option(metavar="FILE", help="The ground that you labelled, or a box W,S,E,N.")
    ]
    bands: Annotated[
        str | None, Option(metavar="NAME,...", help="The images' bands, in their order.")
    ]
    line_width: Annotated[
        float | None, Option(metavar="METRES", help="The width of lines and points.")
    ]
    layer: options.Layer
    encoding: options.Encoding
    objects: Annotated[
        bool,
        Option("--objects", help="Tell single objects apart, and count points."),
        Default(False),
    ]
    missing_is_empty: Annotated[
        bool,
        Option("--missing-is-empty", help="An image without a file of points has no object."),
        Default(False),
    ]
    samples: Annotated[
        bool,
        Option("--samples", help="The labels are examples; all other ground is unknown."),
        Default(False),
    ]
    instances: Annotated[
        bool | None, Option(help="Masks number objects, not classes.  [default: as they look]")
    ]
    keep_border: Annotated[options.KeepBorder, Default(False)]
    silence: options.SilenceFlag
    overwrite: Annotated[Overwrite, Default(False)]


@spelt_out
def command(
    images: Annotated[str, Argument(help="A folder of images, or one image.")],
    labels: Annotated[str, Argument(help="A folder of labels, or one label or vector file.")],
    out: Annotated[Path, Option(help="The dataset file to write.")] = Path("dataset.yaml"),
    **flags: Unpack[InitFlags],
) -> None:
    """Draft a dataset file from your images and labels."""
    print(rsseg_tf.init(images, labels, out, **flags))
