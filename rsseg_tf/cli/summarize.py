"""`rsseg-tf summarize`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rsseg_tf.cli import options
from rsseg_tf.cli.evaluate import Classes
from rsseg_tf.cli.shell import AsJson, Overwrite


def command(
    sources: Annotated[
        list[str],
        Argument(metavar="MAP_OR_OBJECTS...", help="Maps, files of objects, or folders of them."),
    ],
    zones: Annotated[
        str | None, Option(metavar="FILE", help="Polygons, each of which gets its own figures.")
    ] = None,
    out: Annotated[Path | None, Option(help="A .csv, .xlsx or .gpkg file.")] = None,
    as_json: AsJson = False,
    zone_field: Annotated[str | None, Option(help="The field that holds a zone's name.")] = None,
    zone_layer: Annotated[str | None, Option(help="The layer of the zones in their file.")] = None,
    classes: Classes = None,
    field: options.Field = None,
    within: Annotated[
        float | None,
        Option(metavar="METRES", help="How far one point may lie apart in two files; 2 if unset."),
    ] = None,
    encoding: options.Encoding = None,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the area, share and count of each class, for the whole or for each zone."""
    from rsseg_tf.summary.summarize import figures_of
    from rsseg_tf.summary.tables import json_lines, text_lines

    figures = figures_of(
        sources,
        zones=zones,
        out=out,
        zone_field=zone_field,
        zone_layer=zone_layer,
        classes=classes,
        field=field,
        within=within,
        encoding=encoding,
        silence=silence or (),
        overwrite=overwrite,
    )
    for line in json_lines(figures) if as_json else [out] if out else text_lines(figures):
        print(line)
