"""`rsseg-tf refine`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import CrfEngine, CrfValues, Overwrite, assignments
from rsseg_tf.support.plugins import load_plugins


def command(
    image: Annotated[str, Argument(help="The image that guides the CRF.")],
    probabilities: Annotated[str, Argument(help="From predict --probabilities.")],
    out: Annotated[Path, Option(help="The map to write.")],
    method: Annotated[str, Option(help="crf or superpixel-crf.")] = "crf",
    run: Annotated[str | None, Option(help="Use the parameters tuned for this run.")] = None,
    crf_engine: CrfEngine = None,
    values: CrfValues = None,
    overwrite: Overwrite = False,
    silence: options.Silence = None,
    plugin: options.Plugin = None,
) -> None:
    """Refine probabilities with a CRF."""
    load_plugins(plugin)
    settings = assignments(values, engine=crf_engine)
    refined = rsseg_tf.refine(
        image, probabilities, out, method=method, run=run, settings=settings, overwrite=overwrite,
        silence=silence or (),
    )  # fmt: skip
    print(refined)
