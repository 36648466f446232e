"""Which ground `train --unlabelled` learns from, and which of it is also held out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rsseg_tf.audit.leakage import Leak, find_leaks
from rsseg_tf.datasets.dataset import Dataset, heights_of, is_dataset, load_dataset
from rsseg_tf.datasets.places import Place
from rsseg_tf.datasets.view import View
from rsseg_tf.errors import InputError, listing
from rsseg_tf.inference.loose_images import image_scenes
from rsseg_tf.raster.reading.stamps import image_key
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import as_source
from rsseg_tf.training.recipe import Recipe


class UnlabelledImagery(NamedTuple):
    scenes: list[Scene]
    keys: list[str]  # of the images whose scores are no longer those of unseen ground


def unlabelled_imagery(
    dataset: Dataset, recipe: Recipe, sources: Sequence[StrPath]
) -> UnlabelledImagery:
    """Return the scenes of some images, folders or dataset files, without their labels.

    A source that also shows training ground is the imagery at large, so what is held out is taken
    out of it. Any other source has been named for itself, and is used whole.
    """
    if not dataset.splits.get("val"):
        raise InputError(
            f"{dataset.path}: has no `val` split, which --unlabelled needs to tell whether it helps"
        )
    known = {i: dataset.scenes[i] for ids in dataset.splits.values() for i in ids}
    known = {i: scene for i, scene in known.items() if scene.label}
    learnt = set(dataset.splits["train"])
    given = [
        [replace(scene, id=f"unlabelled/{number}/{scene.id}") for scene in _scenes(dataset, source)]
        for number, source in enumerate(sources)
    ]
    every = {scene.id: scene for scenes in given for scene in scenes}
    _check(list(every.values()), recipe, heights_of(dataset.split("train")))

    def leaks(ours: list[str], theirs: list[str]) -> list[Leak]:
        return find_leaks(known | every, {"train": ours, "test": theirs}, within_images=True)

    shown = {leak.id: leak.others for leak in leaks(list(every), list(known))}
    at_large = [
        scene.id
        for scenes in given
        if any(learnt.intersection(shown.get(scene.id, ())) for scene in scenes)
        for scene in scenes
    ]
    cut = leaks(at_large, [i for i in known if i not in learnt])
    if ids := list(dict.fromkeys(i for leak in cut for i in leak.others)):
        remark = f"held-out ground is left out of the unlabelled imagery: {listing(ids, 3)}"
        note(Finding("split-overlap", remark, ids))
    rests = {leak.id: leak.rest for leak in cut}
    whole = [scene for scene in every.values() if scene.id not in rests]
    parts = [replace(every[i], blocks=(rest,)) for i, rest in rests.items() if rest]
    seen = [known[i] for scene in whole for i in shown.get(scene.id, ()) if i not in learnt]
    if ids := list(dict.fromkeys(scene.id for scene in seen)):
        remark = f"learning from held-out imagery without its labels, as named: {listing(ids, 3)}"
        note(Finding("self-trained", remark, ids))
    scenes = [replace(own, id=own.id.split("/", 2)[2]) for own in whole + parts]
    return UnlabelledImagery(scenes, sorted({image_key(s.image) for s in whole + seen}))


def _scenes(dataset: Dataset, source: StrPath) -> list[Scene]:
    """An image of the dataset is read as its file says, but beyond its `area` and `blocks` too."""
    if is_dataset(source):
        scenes = [own for own in load_dataset(source).scenes.values() if own.label is None]
        if not scenes:
            raise InputError(f"{source}: has no scene without a label; name images or folders")
        return scenes
    stated = {own.image[0].resolve(): own for own in dataset.scenes.values()}
    bare = {"label": None, "eroded_label": None, "areas": (), "blocks": ()}
    return [
        replace(stated.get(own.image[0].resolve(), own), id=own.id, **bare)  # type: ignore[arg-type]
        for own in image_scenes([as_source(source)], View((dataset.bands,)))
    ]


def _check(scenes: Sequence[Scene], recipe: Recipe, offered: Sequence[str]) -> None:
    """Refuse now what would otherwise show only after the first training."""
    wanted = offered if recipe.inputs.heights is None else recipe.inputs.heights
    for scene in scenes:
        Place.of(scene)
        if lacking := [k for k in offered if k in wanted and getattr(scene, k) is None]:
            raise InputError(
                f"{scene.image[0]}: has no {lacking[0]}, which the training uses; list both as a "
                "scene without a label in a dataset file, and give that to --unlabelled"
            )
