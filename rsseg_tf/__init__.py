"""Semantic segmentation of aerial, drone and satellite imagery.

Each command of `rsseg-tf` is one function here. They are imported on first use, so that
`import rsseg_tf` does not load TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsseg_tf.errors import InputError
from rsseg_tf.support.version import VERSION

__version__ = VERSION

_HOMES = {
    "Stop": "support.findings.finding",
    "cache": "support.cache_space",
    "check_points": "evaluation.assessment.check_points",
    "compare": "workflows.compare",
    "demo": "workflows.demo",
    "distil": "workflows.distil.distil",
    "doctor": "diagnosis",
    "evaluate": "evaluation.evaluate",
    "export": "workflows.export",
    "init": "drafting.init",
    "inspect": "drafting.inspect",
    "label": "app.label",
    "load_dataset": "datasets.dataset",
    "load_model": "saved.keras_file",
    "load_recipe": "training.recipe",
    "mosaic": "training.data.mosaic",
    "outline": "workflows.outline",
    "predict": "inference.predict",
    "prepare": "isprs.prepare",
    "refine": "crf.refine",
    "save_model": "saved.keras_file",
    "summarize": "summary.summarize",
    "teach": "teaching.teach",
    "tiles": "training.tiles",
    "train": "training.train",
    "tune_crf": "workflows.tune_crf",
    "vectorize": "inference.vectorize",
    "weights": "published.stock",
}
_MODULES = ("losses", "metrics", "models", "plots")

if TYPE_CHECKING:
    from rsseg_tf.app.label import label as label
    from rsseg_tf.crf.refine import refine as refine
    from rsseg_tf.datasets.dataset import load_dataset as load_dataset
    from rsseg_tf.diagnosis import doctor as doctor
    from rsseg_tf.drafting.init import init as init
    from rsseg_tf.drafting.inspect import inspect as inspect
    from rsseg_tf.evaluation.assessment.check_points import check_points as check_points
    from rsseg_tf.evaluation.evaluate import evaluate as evaluate
    from rsseg_tf.inference.predict import predict as predict
    from rsseg_tf.inference.vectorize import vectorize as vectorize
    from rsseg_tf.isprs.prepare import prepare as prepare
    from rsseg_tf.published.stock import weights as weights
    from rsseg_tf.saved.keras_file import load_model as load_model
    from rsseg_tf.saved.keras_file import save_model as save_model
    from rsseg_tf.summary.summarize import summarize as summarize
    from rsseg_tf.support.cache_space import cache as cache
    from rsseg_tf.support.findings.finding import Stop as Stop
    from rsseg_tf.teaching.teach import teach as teach
    from rsseg_tf.training.data.mosaic import mosaic as mosaic
    from rsseg_tf.training.recipe import load_recipe as load_recipe
    from rsseg_tf.training.tiles import tiles as tiles
    from rsseg_tf.training.train import train as train
    from rsseg_tf.workflows.compare import compare as compare
    from rsseg_tf.workflows.demo import demo as demo
    from rsseg_tf.workflows.distil.distil import distil as distil
    from rsseg_tf.workflows.export import export as export
    from rsseg_tf.workflows.outline import outline as outline
    from rsseg_tf.workflows.tune_crf import tune_crf as tune_crf

__all__ = ["InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"rsseg_tf.{name}")
    if name in _HOMES:
        return getattr(import_module(f"rsseg_tf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'rsseg_tf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
