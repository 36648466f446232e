"""`rsseg-tf teach`"""

from pathlib import Path
from typing import Annotated, Unpack

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.plugins import load_plugins


@spelt_out
def command(
    image: options.OneImage,
    samples: Annotated[str, Argument(help="Points, lines or polygons with a class, or a CSV.")],
    out: Annotated[Path, Option(help="The run folder; a run of this image in it is updated.")],
    objects: Annotated[
        list[str] | None,
        Option(metavar="CLASS", help="Also find each object of this class, from your outlines."),
    ] = None,
    suggest: Annotated[int, Option(help="How many places to suggest in next.gpkg.")] = 10,
    watch: Annotated[
        bool, Option("--watch", help="Update whenever the samples are saved.")
    ] = False,
    field: options.Field = None,
    layer: options.Layer = None,
    encoding: options.Encoding = None,
    new_class: Annotated[
        list[str] | None, Option(metavar="NAME", help="A name that is no slip for another.")
    ] = None,
    whole: Annotated[
        bool | None, Option(help="Map all of the image.  [default: unless it is large]")
    ] = None,
    plugin: options.Plugin = None,
    **flags: Unpack[options.FewShotFlags],
) -> None:
    """Map an image from a few marked spots, and suggest where to mark next."""
    load_plugins(plugin)
    run = rsseg_tf.teach(
        image, samples, out, suggest=suggest, field=field, layer=layer, encoding=encoding,
        objects=objects, new_classes=new_class or (), whole=whole, watch=watch,
        **flags,
    )  # fmt: skip
    print(run)
