"""The `rsseg-tf` program. Each command parses its arguments and calls the library."""

import atexit
import gc
import os
import sys

from rsseg_tf.support.version import VERSION

_GROUPS = {
    "Without labels": {
        "demo": "Train, map and score a synthetic town.",
        "label": "Paint and outline in a browser, and watch the map and its objects follow.",
        "teach": "Map an image from a few spots that you marked in a GIS.",
        "outline": "Outline the object in each box, or under each point.",
    },
    "With labels": {
        "prepare": "Turn an ISPRS download into a dataset file.",
        "init": "Draft a dataset file from your images and labels.",
        "inspect": "Check every scene of a dataset, and draw its labels.",
        "train": "Train a model on a dataset.",
    },
    "With a model": {
        "predict": "Map whole scenes.",
        "distil": "Train a small, fast network to map as a model does.",
        "refine": "Refine probabilities with a CRF.",
        "tune-crf": "Choose CRF parameters on the validation split.",
        "export": "Export a model to ONNX.",
    },
    "With a map": {
        "check-points": "Draw random points to fill in, for `evaluate`.",
        "evaluate": "Score maps against labels or check points.",
        "compare": "Compare results, with an interval for each difference.",
        "vectorize": "Turn a map into polygons.",
        "summarize": "Give area, share and count by class, for each zone.",
    },
    "The installation": {
        "models": "List the networks.",
        "weights": "List the published weights, or fetch them ahead.",
        "doctor": "Check the installation and each device.",
        "cache": "Show what the cache holds, or clear it.",
    },
}
COMMANDS = tuple(name for group in _GROUPS.values() for name in group)
_WITHOUT_BLAS = ("predict", "evaluate", "vectorize", "summarize")  # its idle threads spin
_USAGE = """Usage: rsseg-tf [OPTIONS] COMMAND [ARGS]...

  Label every pixel of aerial imagery: train, map, refine and score.

Options:
  --version     Print the version.
  -h, --help    Show this message, or after a command that command's."""


def _overview() -> str:
    parts = (
        "\n".join([f"{title}:", *(f"  {name:<14}{text}" for name, text in group.items())])
        for title, group in _GROUPS.items()
    )
    return "\n\n".join([_USAGE, *parts])


def _start_lean(command: str | None) -> None:
    gc.set_threshold(20_000)  # most objects come from imports, and stay
    atexit.register(gc.freeze)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them reads each package
    if command in _WITHOUT_BLAS:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main(arguments: list[str] | None = None) -> None:
    """Nothing is imported before it is needed, as importing is most of a small job's time."""
    first = next(iter(sys.argv[1:] if arguments is None else arguments), None)
    if first in (None, "-h", "--help", "--version"):
        text = f"rsseg-tf {VERSION}" if first == "--version" else _overview()
        print(text, file=sys.stdout if first else sys.stderr)
        sys.exit(0 if first else 2)
    if arguments is None:  # the process is ours
        _start_lean(first)
    from importlib import import_module

    from rsseg_tf.cli.shell import make_app, run_app
    from rsseg_tf.support.kernels import only_training

    if arguments is None and first == "train":
        only_training()
    app = make_app()
    app.callback()(lambda: None)  # or one command alone would need no name
    for name in [first] if first in COMMANDS else COMMANDS:
        app.command(name)(import_module(f"rsseg_tf.cli.{name.replace('-', '_')}").command)
    run_app(app, arguments, "rsseg-tf")
