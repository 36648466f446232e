"""`rsseg-tf models`"""

from typing import Annotated

from typer import Argument

from rsseg_tf.cli import options
from rsseg_tf.cli.shell import AsJson, json_text
from rsseg_tf.support.plugins import load_plugins


def command(
    names: Annotated[list[str] | None, Argument(help="Only these networks.")] = None,
    as_json: AsJson = False,
    plugin: options.Plugin = None,
) -> None:
    """List the networks, with their counted and their reported sizes."""
    from rsseg_tf.models.size_table import size_table
    from rsseg_tf.support.console import table

    load_plugins(plugin)
    entries = size_table(names)
    if as_json:
        print(json_text(entries))
        return
    rows = [
        (
            e["name"],
            e["stride"],
            f"{e['parameters'] / 1e6:.2f} M",
            e["reported_parameters"],
            f"{e['multiply_adds'] / 1e9:.1f} G",
            e["reported_multiply_adds"],
        )
        for e in entries
    ]
    print("Counted for 512 x 512 px, 5 input channels and 6 classes.")
    print(table(("model", "stride", "parameters", "reported", "multiply-adds", "reported"), rows))
