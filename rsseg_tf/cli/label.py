"""`rsseg-tf label`"""

from pathlib import Path
from typing import Annotated

from typer import Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite


def command(
    image: options.OneImage,
    out: Annotated[Path, Option(help="The run folder; the work in it is continued.")],
    samples: Annotated[
        Path | None, Option(help="Where the strokes are kept.  [default: OUT/samples.gpkg]")
    ] = None,
    from_model: options.FromModel = None,
    port: Annotated[
        int | None, Option(help="0 takes a free one.  [default: 8765, if that is free]")
    ] = None,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
    area: options.MappedArea = None,
    ndsm: options.Ndsm = None,
    dsm: options.Dsm = None,
    bands: options.Bands = None,
    pixel_size: options.PixelSize = None,
    shrink: options.Shrink = None,
    pretrained: options.Pretrained = "published",
    precision: options.Precision = "auto",
    keep_border: options.KeepBorder = False,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Paint on an image in a browser, and watch its map follow."""
    rsseg_tf.label(
        image,
        out,
        samples=samples,
        from_model=from_model,
        port=port,
        browser=browser,
        area=area,
        ndsm=ndsm,
        dsm=dsm,
        bands=bands,
        pixel_size=pixel_size,
        shrink=shrink,
        pretrained=pretrained,
        precision=precision,
        keep_border=keep_border,
        silence=silence or (),
        overwrite=overwrite,
    )
