"""`rsseg-tf compare`"""

from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import AsJson, SplitSet, json_text
from rsseg_tf.support.plugins import load_plugins


def command(
    dataset: Annotated[str, Argument(help="A dataset file.")],
    results: Annotated[
        list[str], Argument(help="Runs, models or folders of maps; the first is the baseline.")
    ],
    split: Annotated[str, Option(help="The split to score.")] = "test",
    split_set: SplitSet = None,
    eroded: Annotated[bool, Option("--eroded", help="Score on eroded labels.")] = False,
    recipe: Annotated[
        str | None, Option(help="Map as this recipe does.  [default: as the first model does]")
    ] = None,
    window: Annotated[
        int | None, Option(help="The side of every model's windows.  [default: its own]")
    ] = None,
    overlap: Annotated[float | None, Option(help="Of every model's windows, 0 to 0.95.")] = None,
    tta: Annotated[bool | None, Option(help="Average over the eight flips and turns.")] = None,
    refine: Annotated[str | None, Option(help="crf or superpixel-crf, for every model.")] = None,
    plugin: options.Plugin = None,
    silence: options.Silence = None,
    as_json: AsJson = False,
) -> None:
    """Compare results, with an interval for each difference."""
    from rsseg_tf.workflows.compare import format_comparison

    load_plugins(plugin)
    result = rsseg_tf.compare(
        dataset, results, split=split, split_set=split_set, eroded=eroded, recipe=recipe,
        window=window, overlap=overlap, tta=tta, refine=refine, silence=silence or (),
    )  # fmt: skip
    print(json_text(result) if as_json else format_comparison(result))
