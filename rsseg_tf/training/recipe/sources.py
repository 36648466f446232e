"""The files that a recipe starts from, named so that any folder finds them again."""

import os
from pathlib import Path

from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile, as_source
from rsseg_tf.training.recipe.schema import Recipe, is_path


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
