"""`rsseg-tf label`"""

from pathlib import Path
from typing import Annotated, Unpack

from typer import Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.plugins import load_plugins


@spelt_out
def command(
    image: options.OneImage,
    out: Annotated[Path, Option(help="The run folder; the work in it is continued.")],
    samples: Annotated[
        Path | None, Option(help="Where the strokes are kept.  [default: OUT/samples.gpkg]")
    ] = None,
    port: Annotated[
        int | None, Option(help="0 takes a free one.  [default: 8765, if that is free]")
    ] = None,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
    plugin: options.Plugin = None,
    **flags: Unpack[options.FewShotFlags],
) -> None:
    """Paint and outline in a browser, and watch the map and its objects follow."""
    load_plugins(plugin)
    rsseg_tf.label(image, out, samples=samples, port=port, browser=browser, **flags)
