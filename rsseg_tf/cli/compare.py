"""`rsseg-tf compare`"""

from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli.shell import AsJson, SplitSet, json_text


def command(
    dataset: Annotated[str, Argument(help="A dataset file.")],
    results: Annotated[
        list[str], Argument(help="Runs, models or folders of maps; the first is the baseline.")
    ],
    split: Annotated[str, Option(help="The split to score.")] = "test",
    split_set: SplitSet = None,
    eroded: Annotated[bool, Option("--eroded", help="Score on eroded labels.")] = False,
    as_json: AsJson = False,
) -> None:
    """Compare results, with an interval for each difference."""
    from rsseg_tf.workflows.compare import format_comparison

    result = rsseg_tf.compare(dataset, results, split=split, split_set=split_set, eroded=eroded)
    print(json_text(result) if as_json else format_comparison(result))
