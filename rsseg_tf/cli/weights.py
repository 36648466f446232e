"""`rsseg-tf weights`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rsseg_tf
from rsseg_tf.cli.shell import AsJson, Overwrite, json_text


def command(
    names: Annotated[
        list[str] | None, Argument(help="Fetch these: built-in names, or hf://owner/name.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Also copy them here, for another machine.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """List the published weights, or fetch them ahead for a machine without a network."""
    from rsseg_tf.support.console import table

    entries = rsseg_tf.weights(names or (), out, overwrite=overwrite)
    if as_json:
        print(json_text([e._asdict() | {"path": e.path and str(e.path)} for e in entries]))
        return
    rows = [
        (
            e.name,
            e.licence or "see its page",
            (e.path if names else "yes") if e.path else "no",
            e.address,
        )
        for e in entries
    ]
    print(table(("name", "licence", "on this machine", "address"), rows, left=4))
