"""Label every pixel of aerial imagery: train, map, refine and score.

Each command of `rsseg-tf` is one function here. They are imported on first use, so that
`import rsseg_tf` does not load TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsseg_tf.errors import InputError

__version__ = "0.1.0"

_HOMES = {
    "compare": "evaluation.comparison",
    "demo": "demonstration",
    "doctor": "diagnosis",
    "evaluate": "evaluation.scoring",
    "export": "inference.export",
    "init": "datasets.draft",
    "inspect": "datasets.inspection",
    "load_dataset": "datasets.dataset",
    "load_model": "inference.keras_file",
    "load_recipe": "training.recipe",
    "predict": "inference.prediction",
    "prepare": "datasets.isprs_prepare",
    "refine": "crf.refinement",
    "save_model": "inference.keras_file",
    "train": "training.loop",
    "tune_crf": "inference.crf_tuning",
    "vectorize": "raster.polygons",
}

if TYPE_CHECKING:
    from rsseg_tf.crf.refinement import refine
    from rsseg_tf.datasets.dataset import load_dataset
    from rsseg_tf.datasets.draft import init
    from rsseg_tf.datasets.inspection import inspect
    from rsseg_tf.datasets.isprs_prepare import prepare
    from rsseg_tf.demonstration import demo
    from rsseg_tf.diagnosis import doctor
    from rsseg_tf.evaluation.comparison import compare
    from rsseg_tf.evaluation.scoring import evaluate
    from rsseg_tf.inference.crf_tuning import tune_crf
    from rsseg_tf.inference.export import export
    from rsseg_tf.inference.keras_file import load_model, save_model
    from rsseg_tf.inference.prediction import predict
    from rsseg_tf.raster.polygons import vectorize
    from rsseg_tf.training.loop import train
    from rsseg_tf.training.recipe import load_recipe

__all__ = [
    "InputError",
    "compare",
    "demo",
    "doctor",
    "evaluate",
    "export",
    "init",
    "inspect",
    "load_dataset",
    "load_model",
    "load_recipe",
    "predict",
    "prepare",
    "refine",
    "save_model",
    "train",
    "tune_crf",
    "vectorize",
]


def __getattr__(name: str) -> Any:
    if name in ("models", "plots"):
        return import_module(f"rsseg_tf.{name}")
    if name in ("load_model", "save_model"):
        import_module("rsseg_tf.models")  # loads TensorFlow quietly
    if name in _HOMES:
        return getattr(import_module(f"rsseg_tf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'rsseg_tf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "models", "plots"]
