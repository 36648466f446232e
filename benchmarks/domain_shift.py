"""python -m benchmarks.domain_shift DATASET...: ordinary scenes and wrong inputs, against models.

The test needs only a model's sample of its training pixels, so nothing is trained. The models are
that of the training split, one for each place, and some that know a single scene.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import numpy as np
from typer import Argument, Option

from rsseg_tf.audit.checks import with_heights
from rsseg_tf.audit.sample import pixels_of, take_sample
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.datasets.reader import dataset_view, open_scene
from rsseg_tf.datasets.statistics import BandStatistics
from rsseg_tf.inference.shift_tests import shifts
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.saved.metadata import ModelMetadata, standardised
from rsseg_tf.support.console import table, tracking

RGB = ["red", "green", "blue"]
# By band: the light that passes through haze, the haze's own share of white, and the light at dusk.
LIGHT = {"red": (0.55, 0.75, 0.36), "green": (0.5, 0.78, 0.3), "blue": (0.45, 0.86, 0.26)}
OTHER_LIGHT = (0.65, 0.67, 0.38)
SYNTHETIC = {  # red, green, blue and near infrared as shares of white, and metres above the ground
    "water": (0.06, 0.18, 0.26, 0.03, 0),
    "forest": (0.13, 0.25, 0.12, 0.6, 18),
    "desert": (0.85, 0.68, 0.48, 0.8, 0),
    "snow": (0.92, 0.93, 0.97, 0.85, 0),
}
CHIP, CHIPS = 128, 8
Item = TypeVar("Item")
Pixels = dict[str, np.ndarray]  # by channel


class Sampled(NamedTuple):
    id: str
    pixels: Pixels
    chips: list[Pixels]  # which have fewer kinds of ground
    is_8_bit: bool
    area: int


def sampled(dataset: Dataset, ids: Sequence[str]) -> list[Sampled]:
    view, found = dataset_view(dataset), []
    for scene in (dataset.scenes[scene_id] for scene_id in ids):
        with open_scene(scene, with_heights(view, scene)) as reader:
            sample = take_sample(reader)
        chips = [
            pixels_of([(data[:, *box.slices], valid[box.slices])])
            for data, valid in sample.pieces
            for box in Box(0, 0, *valid.shape).blocks(CHIP)
        ]
        whole, *parts = (
            dict(zip(sample.names, own.T, strict=True))
            for own in (sample.pixels, *_some(chips, CHIPS))
        )
        found.append(Sampled(scene.id, whole, parts, sample.is_8_bit, sample.area))
    return found


def model_of(scenes: Sequence[Sampled], names: list[str]) -> ModelMetadata:
    planes = [np.concatenate([scene.pixels[name] for scene in scenes]) for name in names]
    channels = standardised(names, [BandStatistics.of(own) for own in planes], np.stack(planes, 1))
    return ModelMetadata(
        model="none",
        dataset_bands=tuple(name for name in names if name not in HEIGHTS),
        bands=tuple(own for own in channels if own.name not in HEIGHTS),
        heights=tuple(own for own in channels if own.name in HEIGHTS),
        table=ClassTable.from_names(["a", "b"]),
        tile=1,
        stride=1,
    )


def _white(scene: Sampled) -> float:
    return 255 if scene.is_8_bit else 2 * np.percentile(next(iter(scene.pixels.values())), 98)


def ordinary(scene: Sampled) -> Iterator[tuple[str, Pixels]]:
    light = {name: LIGHT.get(name, OTHER_LIGHT) for name in scene.pixels if name not in HEIGHTS}
    own, white = scene.pixels, _white(scene)
    yield "as it is", own
    yield from ((f"chips of {CHIP} px", chip) for chip in scene.chips)
    yield (
        "haze",
        own | {n: own[n] * t + white * veil * (1 - t) for n, (t, veil, _) in light.items()},
    )
    yield "dusk", own | {n: np.rint(own[n] * gain) for n, (*_, gain) in light.items()}


def uniform_ground(scene: Sampled) -> Iterator[tuple[str, Pixels]]:
    rng = np.random.default_rng(0)
    for levels in SYNTHETIC.values():
        shade, by_name = (
            rng.normal(1, 0.1, 1024),
            dict(zip([*RGB, "nir", "ndsm"], levels, strict=True)),
        )
        own = {name: by_name.get(name, levels[1]) * shade for name in scene.pixels}
        bands = (name for name in own if name not in HEIGHTS)
        grainy = {n: np.clip(own[n] + rng.normal(0, 0.015, 1024), 0, 1) for n in bands}
        yield "synthetic uniform ground", own | {n: v * _white(scene) for n, v in grainy.items()}


def wrong(scene: Sampled, names: list[str]) -> Iterator[tuple[str, Pixels, bool]]:
    """Yield each with whether it is stored in 8 bits."""
    own, bands, byte = scene.pixels, [n for n in names if n not in HEIGHTS], scene.is_8_bit
    white = _white(scene)
    yield "reflectance from 0 to 1", own | {n: own[n] / white / 2 for n in bands}, False
    yield "4 more bits", own | {n: own[n] * 16 for n in bands}, False
    if not byte:
        yield "8 bits for 16", own | {n: np.minimum(own[n] * 510 / white, 255) for n in bands}, True
    if bands[:3] == RGB:
        yield "an empty band", own | {"blue": own["blue"] * 0}, byte
        yield "red and blue swapped", own | {"red": own["blue"], "blue": own["red"]}, byte
    if bands[:3] == RGB and "nir" in own:
        kind = "infrared for colour" if bands == RGB else "infrared first, not last"
        yield kind, own | {n: own[m] for n, m in zip(bands, ["nir", *RGB], strict=False)}, byte
    if "ndsm" in names:
        yield "a DSM at 40 m", own | {"ndsm": own["ndsm"] + 40}, byte
        yield "heights in centimetres", own | {"ndsm": own["ndsm"] * 100}, byte
        yield "heights in feet", own | {"ndsm": own["ndsm"] / 0.3048}, byte
        yield "an empty height", own | {"ndsm": own["ndsm"] * 0}, byte


def score(model: ModelMetadata, pixels: Pixels, is_8_bit: bool, area: int) -> float:
    stacked = np.stack([pixels[channel.name] for channel in model.channels], 1)
    return max((shift.score for shift in shifts(model, stacked, is_8_bit, area)), default=0)


def _some(items: list[Item], most: int, start: int = 0) -> list[Item]:
    step = -(-len(items) // most)
    return items[start % step :: step]


def measure(
    dataset: Dataset, splits: Sequence[str], most: int
) -> Iterator[tuple[bool, str, bool, float]]:
    """Yield whether an input is wrong, its kind, whether the model is the set's, and the score."""
    train = sampled(dataset, dataset.splits["train"])
    ids = [i for split in splits if split != "train" for i in dataset.splits.get(split, ())]
    if not (tried := (train if "train" in splits else []) + sampled(dataset, ids)):
        return
    places = defaultdict(list)
    for scene in train:  # a place is an id without its last numbers
        places[re.sub(r"[_\d]+$", "", scene.id) or scene.id.partition("_")[0]].append(scene)
    groups = [train, *(own for own in places.values() if 1 < len(own) < len(train))]
    groups += [[scene] for scene in _some(train, most)]
    every = list(train[0].pixels)
    for names in [every, RGB] if set(RGB) < set(every) else [every]:
        with tracking(dataset.path.parent.name, list(enumerate(groups))) as each:
            for number, group in each:
                model, is_whole = model_of(group, names), number == 0
                for kind, pixels in uniform_ground(train[0]):
                    yield (
                        False,
                        kind,
                        is_whole,
                        score(model, pixels, train[0].is_8_bit, train[0].area),
                    )
                for scene in tried if is_whole else _some(tried, most, number):
                    for kind, pixels in ordinary(scene):
                        area = CHIP**2 if kind.startswith("chips") else scene.area
                        yield False, kind, is_whole, score(model, pixels, scene.is_8_bit, area)
                    for kind, pixels, is_8_bit in wrong(scene, names):
                        yield True, kind, is_whole, score(model, pixels, is_8_bit, scene.area)


def command(
    datasets: Annotated[list[Path], Argument(help="Dataset files, which need no labels.")],
    split: Annotated[list[str] | None, Option(help="To try; by default train and val.")] = None,
    most: Annotated[int, Option(help="Models of one scene, and the scenes tried on each.")] = 20,
) -> None:
    """Print the scores of ordinary scenes, and the margin to each kind of wrong input."""
    scores = defaultdict(list)
    for file in datasets:
        for is_wrong, kind, *result in measure(load_dataset(file), split or ("train", "val"), most):
            scores[is_wrong, kind].append(result)
    usual = {kind: np.array(own)[:, 1] for (bad, kind), own in scores.items() if not bad}
    rows = [[kind, len(own), (own > 1).sum(), f"{own.max():.2f}"] for kind, own in usual.items()]
    print(table(["Ordinary input", "Trials", "Stopped", "Worst score"], rows), end="\n\n")
    worst, rows = max(own.max() for own in usual.values()), []
    for kind in (kind for is_wrong, kind in scores if is_wrong):
        is_whole, own = np.transpose(scores[True, kind])
        parts = (own[is_whole == 1], own[is_whole == 0])
        margins = (f"{min(value / worst, 999):.3g}" for value in (own.min(), np.median(own)))
        rows.append([kind, len(own), *(f"{np.mean(part > 1):.0%}" for part in parts), *margins])
    caught = ["Caught by the set's model", "By that of a place or scene"]
    print(table(["Wrong input", "Trials", *caught, "Least margin", "Median margin"], rows))


if __name__ == "__main__":
    run_script(command)
