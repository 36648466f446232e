"""The `rsseg-tf` program. Each command parses its arguments and calls the library."""

import sys
from importlib import import_module
from typing import Annotated

import typer

import rsseg_tf
from rsseg_tf.cli.shell import make_app, run_app
from rsseg_tf.support.kernels import only_training

COMMANDS = (
    "demo", "label", "teach", "prepare", "init", "inspect", "train", "distil", "predict", "refine",
    "tune-crf", "check-points", "evaluate", "compare", "vectorize", "export", "models", "weights",
    "doctor", "cache",
)  # fmt: skip


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rsseg-tf {rsseg_tf.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Label every pixel of aerial imagery: train, map, refine and score."""


def main(arguments: list[str] | None = None) -> None:
    if arguments is None and sys.argv[1:2] == ["train"]:
        only_training()
    app = make_app()
    app.callback()(_root)
    for name in COMMANDS:
        app.command(name)(import_module(f"rsseg_tf.cli.{name.replace('-', '_')}").command)
    run_app(app, arguments, "rsseg-tf")
