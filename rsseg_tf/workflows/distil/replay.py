"""Replay images: a teacher's training imagery, which helps its student to generalise."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from rsseg_tf.datasets.cache import CachedScene
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.datasets.places import Place, overlapping_pairs
from rsseg_tf.errors import InputError
from rsseg_tf.inference.predictor import Predictor
from rsseg_tf.raster.scene import Scene
from rsseg_tf.saved.files import MODEL_FILE
from rsseg_tf.saved.runs import read_record
from rsseg_tf.support.console import collecting_findings, note
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.training.recipe.files import load_recipe
from rsseg_tf.training.unlabelled.blocks import sample_of

MOST_PIXELS = 20_000_000


def replay_blocks(teacher: Predictor, given: Sequence[Scene], tile: int) -> list[CachedScene]:
    """Return blocks of the teacher's training scenes, or none if they cannot be read here.

    A scene that overlaps the `given` ones is passed over, as it may show what they leave out.
    """
    try:
        if (dataset := _dataset_of(teacher.engine.path)) is None:
            return []
        own, scenes = Predictor.load(teacher.engine.path, dataset), dataset.split("train")
        with collecting_findings():  # its training has answered them
            pairs = overlapping_pairs(_places(own, scenes) + _places(teacher, given))
            shared = {first for first, second in pairs if first < len(scenes) <= second}
            scenes = [scene for index, scene in enumerate(scenes) if index not in shared]
            blocks = sample_of(own, scenes, tile, MOST_PIXELS) if scenes else []
    except InputError as error:
        note(f"the student learns without its teacher's training imagery. {error}")
        return []
    if blocks:
        note(f"the student also learns on the training imagery of {dataset.path}")
    return blocks


def _dataset_of(model: InputPath) -> Dataset | None:
    if model.name != MODEL_FILE or not model.with_name("run.json").is_file():
        return None
    if not (file := read_record(model.parent).get("dataset")):
        return None
    # Only a file of this machine, as another's run must not send us to a server of its choice.
    if not Path(file).is_file():
        raise InputError(f"{file}: is not on this machine")
    return load_dataset(Path(file), load_recipe(model.with_name("recipe.yaml")).split_set)


def _places(predictor: Predictor, scenes: Sequence[Scene]) -> list[Place]:
    places = []
    for scene in scenes:
        with ExitStack() as stack:
            places.append(Place.seen_by(predictor.open(stack, scene)))
    return places
