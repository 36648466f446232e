"""`rsseg-tf evaluate`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import AsJson, Overwrite, SplitSet, json_text

Classes = Annotated[
    str | None,
    Option(help="A run, a map, a dataset file, isprs, or a list: NAME,... or VALUE=NAME,..."),
]


def command(
    truth: Annotated[
        str, Argument(help="A dataset file, a label raster, polygons or check points.")
    ],
    maps: Annotated[str, Argument(help="A folder of maps, or one map.")],
    split: Annotated[str | None, Option(help="A dataset's split.  [default: test]")] = None,
    split_set: SplitSet = None,
    classes: Classes = None,
    objects: Annotated[
        str | None, Option(metavar="FILE", help="Predicted polygons or points, as from predict.")
    ] = None,
    within: Annotated[
        float | None,
        Option(
            metavar="METRES",
            help="How far apart a true and a predicted point may be.  [default: 6 at 60 cm]",
        ),
    ] = None,
    field: options.Field = None,
    layer: options.Layer = None,
    encoding: options.Encoding = None,
    as_json: AsJson = False,
    report: Annotated[Path | None, Option(help="Also write an HTML page.")] = None,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Score maps and objects against labels, or estimate accuracy from check points."""
    from rsseg_tf.evaluation.tables import format_scores

    result = rsseg_tf.evaluate(
        truth,
        maps,
        split=split,
        split_set=split_set,
        classes=classes,
        report=report,
        objects=objects,
        within=within,
        field=field,
        layer=layer,
        encoding=encoding,
        silence=silence or (),
        overwrite=overwrite,
    )
    print(json_text(result) if as_json else format_scores(result))
