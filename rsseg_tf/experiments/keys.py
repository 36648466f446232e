"""The facts from which the key of a stored score is made. None says where the files lie."""

import dataclasses
from typing import Any

from rsseg_tf.raster.reading.stamps import backing_files
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.training.devices.memory_budget import MemoryFit
from rsseg_tf.training.recipe import Recipe
from rsseg_tf.training.run.folder import FREE_KEYS

_SELF_CONTAINED = (".tif", ".tiff", ".png", ".jpg")  # keys are made too often to open each of these


def recipe_facts(recipe: Recipe, accumulate: int = 1) -> dict[str, Any]:
    return recipe.model_copy(update=MemoryFit(accumulate)._asdict()).model_dump(
        mode="json", exclude=set(FREE_KEYS) - {"accumulate"}, exclude_defaults=True
    )


def file_facts(file: InputPath) -> tuple[str, int, int]:
    return file.name, file.stat().st_size, file.stat().st_mtime_ns


def scene_facts(scene: Scene) -> object:
    """Return every field of a scene that is set, so that one which is added later counts too."""

    def facts(value: Any) -> object:
        if isinstance(value, InputPath):
            whole = value.suffix.lower() in _SELF_CONTAINED or not value.exists()
            files = [value] if whole else backing_files(value)
            return [file_facts(file) for file in files if file.exists()]
        if dataclasses.is_dataclass(value):
            fields = (f for f in dataclasses.fields(value) if f.compare)
            own = ((f, getattr(value, f.name)) for f in fields)
            return {f.name: facts(item) for f, item in own if item != f.default}
        return [facts(item) for item in value] if isinstance(value, tuple) else value

    return facts(scene)
