"""`rsseg-tf train`"""

from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import (
    Overwrite,
    assignments,
    exit_on_signal,
)


def command(
    dataset: Annotated[str, Argument(help="A dataset file.")],
    out: options.RunFolder,
    recipe: Annotated[
        str, Option(help="quick, lite, scratch, best, a paper's recipe, or a file.")
    ] = "quick",
    model: Annotated[str | None, Option(help="Another network; see `rsseg-tf models`.")] = None,
    steps: options.Steps = None,
    minutes: options.Minutes = None,
    batch_size: Annotated[int | None, Option(help="Tiles in a step, over all devices.")] = None,
    tile: Annotated[int | None, Option(help="The side of a training tile.")] = None,
    seed: options.Seed = None,
    checkpoint_every: Annotated[int | None, Option(help="Steps between checkpoints.")] = None,
    fine_tune: Annotated[str | None, Option(help="A run or .keras file to start from.")] = None,
    values: options.RecipeValues = None,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Train a model on a dataset."""
    with exit_on_signal():
        run = rsseg_tf.train(
            dataset,
            recipe,
            out,
            model=model,
            steps=steps,
            minutes=minutes,
            batch_size=batch_size,
            tile=tile,
            seed=seed,
            checkpoint_every=checkpoint_every,
            fine_tune=fine_tune,
            overrides=assignments(values),
            silence=silence or (),
            overwrite=overwrite,
        )
    print(run)
