"""`rsseg-tf doctor`"""

import typer

import rsseg_tf
from rsseg_tf.cli.shell import AsJson, json_text


def command(as_json: AsJson = False) -> None:
    """Check the installation and each device."""
    checks = rsseg_tf.doctor()
    if as_json:
        print(json_text([check._asdict() for check in checks]))
    else:
        print(*(f"{status:8}{name:15}{detail}" for name, status, detail in checks), sep="\n")
    if any(check.status == "FAILED" for check in checks):
        raise typer.Exit(1)
