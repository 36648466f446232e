"""The files that a recipe starts from, named so that any folder finds them again."""

import os
from pathlib import Path

from rsseg_tf.saved.files import MODEL_FILE, model_file, read_keras_metadata
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile, as_source
from rsseg_tf.training.recipe.schema import Recipe, is_path


def fine_tune_source(recipe: Recipe) -> ModelMetadata | None:
    """Return the metadata of the model that a recipe fine-tunes, if it does."""
    return read_keras_metadata(model_file(recipe.fine_tune)) if recipe.fine_tune else None


def with_absolute_sources(recipe: Recipe) -> Recipe:
    files = {key: getattr(recipe, key) for key in ("pretrained", "fine_tune")}
    paths = {k: str(_located(as_source(v))) for k, v in files.items() if v and is_path(v)}
    return recipe.model_copy(update=paths)


def _located(path: InputPath) -> Path:
    """Follow links, except to a file whose name does not tell its format, as in many caches.

    A URL gives its copy in the cache, so that the run records no signature.
    """
    if isinstance(path, RemoteFile):
        is_run = not path.suffix and (path / MODEL_FILE).is_file()
        path = Path(os.fspath(path / MODEL_FILE if is_run else path))
    target = path.resolve()
    if target.is_dir() or target.suffix in (".h5", ".hdf5", ".keras"):
        return target
    return path.absolute().parent.resolve() / path.name
