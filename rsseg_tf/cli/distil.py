"""`rsseg-tf distil`"""

from typing import Annotated, Unpack

from typer import Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite, SplitSet, assignments, exit_on_signal
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.plugins import load_plugins


class DistilFlags(options.ImageFlags, total=False):
    silence: options.SilenceFlag


@spelt_out
def command(
    model: options.Model,
    images: options.Images,
    out: options.RunFolder,
    split: Annotated[str | None, Option(help="A dataset's split.  [default: all]")] = None,
    split_set: SplitSet = None,
    given_only: Annotated[
        bool, Option("--given-only", help="Do not add the model's own training imagery.")
    ] = False,
    steps: options.Steps = None,
    minutes: options.Minutes = None,
    seed: options.Seed = None,
    values: options.RecipeValues = None,
    overwrite: Overwrite = False,
    plugin: options.Plugin = None,
    **flags: Unpack[DistilFlags],
) -> None:
    """Teach a small, fast network what a model says of images without labels."""
    load_plugins(plugin)
    with exit_on_signal():
        run = rsseg_tf.distil(
            model,
            images,
            out,
            split=split,
            split_set=split_set,
            given_only=given_only,
            steps=steps,
            minutes=minutes,
            seed=seed,
            overrides=assignments(values),
            overwrite=overwrite,
            **flags,
        )
    print(run)
