"""`rsseg-tf cache`"""

from typing import Annotated

from typer import Option

import rsseg_tf


def command(
    clear: Annotated[bool, Option("--clear", help="Delete all that no running job uses.")] = False,
) -> None:
    """Show where the cache is and what it holds."""
    from rsseg_tf.support.cache_folder import KINDS, cache_folder
    from rsseg_tf.support.cache_space import limit
    from rsseg_tf.support.console import table

    entries, rows = rsseg_tf.cache(clear=clear), []
    for kind, name in KINDS.items():
        own = [entry for entry in entries if entry.kind == kind]
        size = sum(entry.size for entry in own) / 1e6
        rows.append((name, len(own), sum(entry.in_use for entry in own), f"{size:,.1f}"))
    print(f"{cache_folder('')}, limited to {limit() / 1e9:g} GB")
    print(table(("content", "entries", "in use", "MB"), rows))
