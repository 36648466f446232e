"""`rsseg-tf teach`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite


def command(
    image: options.OneImage,
    samples: Annotated[str, Argument(help="Points, lines or polygons with a class, or a CSV.")],
    out: Annotated[Path, Option(help="The run folder; a run of this image in it is updated.")],
    from_model: options.FromModel = None,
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
    area: options.MappedArea = None,
    ndsm: options.Ndsm = None,
    dsm: options.Dsm = None,
    bands: options.Bands = None,
    pixel_size: options.PixelSize = None,
    shrink: options.Shrink = None,
    pretrained: options.Pretrained = "published",
    whole: Annotated[
        bool | None, Option(help="Map all of the image.  [default: unless it is large]")
    ] = None,
    precision: options.Precision = "auto",
    keep_border: options.KeepBorder = False,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Map an image from a few marked spots, and suggest where to mark next."""
    run = rsseg_tf.teach(
        image,
        samples,
        out,
        from_model=from_model,
        suggest=suggest,
        field=field,
        layer=layer,
        encoding=encoding,
        new_classes=new_class or (),
        area=area,
        ndsm=ndsm,
        dsm=dsm,
        bands=bands,
        pixel_size=pixel_size,
        shrink=shrink,
        pretrained=pretrained,
        whole=whole,
        watch=watch,
        precision=precision,
        keep_border=keep_border,
        silence=silence or (),
        overwrite=overwrite,
    )
    print(run)
