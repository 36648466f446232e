"""`rsseg-tf tune-crf`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import (
    AsJson,
    CrfEngine,
    CrfValues,
    Overwrite,
    SplitSet,
    assignments,
    json_text,
)
from rsseg_tf.support.plugins import load_plugins


def command(
    run: Annotated[Path, Argument(help="A run folder; the result is stored in it.")],
    dataset: Annotated[str, Argument(help="A dataset file.")],
    split: Annotated[str, Option(help="The split to tune on; never test.")] = "val",
    split_set: SplitSet = None,
    metric: Annotated[str, Option(help="mean_iou, mean_f1 or overall_accuracy.")] = "mean_iou",
    pixels: Annotated[int, Option(min=1, help="Tune on a sample of this many.")] = 6_000_000,
    crf_engine: CrfEngine = None,
    values: CrfValues = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    silence: options.Silence = None,
    plugin: options.Plugin = None,
) -> None:
    """Choose CRF parameters on the validation split."""
    from rsseg_tf.workflows.tune_crf import format_tuning

    load_plugins(plugin)
    settings = assignments(values, engine=crf_engine)
    result = rsseg_tf.tune_crf(
        run,
        dataset,
        split=split,
        split_set=split_set,
        metric=metric,
        pixels=pixels,
        settings=settings,
        overwrite=overwrite,
        silence=silence or (),
    )
    print(json_text(result) if as_json else format_tuning(result))
