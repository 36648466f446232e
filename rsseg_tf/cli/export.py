"""`rsseg-tf export`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite
from rsseg_tf.support.plugins import load_plugins


def command(
    model: Annotated[str, Argument(help="A run folder or a .keras file.")],
    out: Annotated[Path, Option(help="FILE.onnx.")],
    int8: Annotated[
        str | None, Option(metavar="DATASET", help="Quantize, calibrated on this.")
    ] = None,
    for_tool: Annotated[
        str | None, Option("--for", metavar="deepness", help="For QGIS's Deepness and GeoDeep.")
    ] = None,
    overwrite: Overwrite = False,
    silence: options.Silence = None,
    plugin: options.Plugin = None,
) -> None:
    """Export a model to ONNX, checked against Keras."""
    load_plugins(plugin)
    file = rsseg_tf.export(
        model, out, int8=int8, for_tool=for_tool, overwrite=overwrite, silence=silence or ()
    )
    print(file)
