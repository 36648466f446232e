"""`rsseg-tf inspect`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import AsJson, Overwrite, json_text
from rsseg_tf.support.findings.finding import Stop


def command(
    dataset: Annotated[str, Argument(help="A dataset file.")],
    sheet: Annotated[Path | None, Option(help="Where to save the contact sheet (.png).")] = None,
    as_json: AsJson = False,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Check every scene of a dataset, and show class shares and band ranges."""
    result = rsseg_tf.inspect(dataset, sheet=sheet, overwrite=overwrite, silence=silence or ())
    print(json_text(result.as_data()) if as_json else result.summary())
    if stops := result.stops:
        raise Stop(stops, f"{len(stops)} problem(s):", shown=len(stops))
    if not as_json:
        print("\nNo problems found.")
