"""`rsseg-tf train`"""

from typing import Annotated, Any, TypedDict, Unpack

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite, assignments, exit_on_signal
from rsseg_tf.errors import InputError
from rsseg_tf.support.keywords import Default, spelt_out
from rsseg_tf.support.plugins import load_plugins


class TrainFlags(TypedDict, total=False):
    model: Annotated[str | None, Option(help="Another network; see `rsseg-tf models`.")]
    steps: options.Steps
    minutes: options.Minutes
    batch_size: Annotated[int | None, Option(help="Tiles in a step, over all devices.")]
    tile: Annotated[int | None, Option(help="The side of a training tile.")]
    seed: options.Seed
    checkpoint_every: Annotated[int | None, Option(help="Steps between checkpoints.")]
    fine_tune: Annotated[str | None, Option(help="A run or .keras file to start from.")]
    unlabelled: Annotated[
        list[str] | None,
        Option(metavar="IMAGE...", help="Also learn from these images or folders, without labels."),
    ]
    overrides: options.RecipeValues
    silence: options.SilenceFlag
    overwrite: Annotated[Overwrite, Default(False)]


@spelt_out
def command(
    dataset: Annotated[str, Argument(help="A dataset file.")],
    out: options.RunFolder,
    more_images: Annotated[
        list[str] | None, Argument(metavar="[IMAGE]...", help="Further images of --unlabelled.")
    ] = None,
    recipe: Annotated[
        str, Option(help="quick, best, lite, scratch, a paper's recipe, or a file.")
    ] = "quick",
    plugin: options.Plugin = None,
    **flags: Unpack[TrainFlags],
) -> None:
    """Train a model on a dataset."""
    load_plugins(plugin)
    keywords: dict[str, Any] = {**flags, "overrides": assignments(flags["overrides"])}
    if more_images:  # an option takes one value, so the others arrive as arguments
        if not flags["unlabelled"]:
            raise InputError(f"{more_images[0]}: `train` takes one dataset file")
        keywords["unlabelled"] = [*flags["unlabelled"], *more_images]
    with exit_on_signal():
        print(rsseg_tf.train(dataset, recipe, out, **keywords))
