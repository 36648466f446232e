"""`rsseg-tf distil`"""

from typing import Annotated

from typer import Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import Overwrite, SplitSet, assignments, exit_on_signal


def command(
    model: options.Model,
    images: options.Images,
    out: options.RunFolder,
    split: Annotated[str | None, Option(help="A dataset's split.  [default: all]")] = None,
    split_set: SplitSet = None,
    ndsm: options.Ndsm = None,
    dsm: options.Dsm = None,
    bands: options.Bands = None,
    pixel_size: options.PixelSize = None,
    area: Annotated[
        str | None, Option(metavar="FILE", help="Use only these polygons, or the box W,S,E,N.")
    ] = None,
    given_only: Annotated[
        bool, Option("--given-only", help="Do not add the model's own training imagery.")
    ] = False,
    steps: options.Steps = None,
    minutes: options.Minutes = None,
    seed: options.Seed = None,
    values: options.RecipeValues = None,
    overwrite: Overwrite = False,
) -> None:
    """Teach a small, fast network what a model says of images without labels."""
    with exit_on_signal():
        run = rsseg_tf.distil(
            model,
            images,
            out,
            split=split,
            split_set=split_set,
            ndsm=ndsm,
            dsm=dsm,
            bands=bands,
            pixel_size=pixel_size,
            area=area,
            given_only=given_only,
            steps=steps,
            minutes=minutes,
            seed=seed,
            overrides=assignments(values),
            overwrite=overwrite,
        )
    print(run)
