"""Naming the bands of images that no dataset file describes yet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsseg_tf.datasets.reader import open_scene
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import RGB, Band, file_names, measurements
from rsseg_tf.raster.reading.files import open_raster, reading
from rsseg_tf.raster.scene import HEIGHT_BAND, Scene
from rsseg_tf.support.console import tracking

USUAL = {1: ["grey"], 3: RGB, 4: [*RGB, "nir"]}
SAMPLED_IMAGES = 20


@dataclass(frozen=True)
class BandSurvey:
    names: list[str]
    guessed: bool
    named_in_files: bool


def survey_bands(scenes: Sequence[Scene]) -> BandSurvey:
    """Return the bands that all the images have."""
    offered = []
    with tracking("reading bands", scenes) as each:
        for scene in each:
            with open_scene(scene) as reader:
                offered.append(reader.image.offered)
    with_alpha = [
        scene
        for scene, bands in zip(scenes, offered, strict=True)
        if len(scene.image) == 1 and bands[-1].alpha and not bands[-1].description
    ]
    sampled = with_alpha[:: len(with_alpha) // SAMPLED_IMAGES + 1]
    alpha_is_data = 2 * sum(map(_last_band_is_data, sampled)) > len(sampled)
    named, counted = [], set(with_alpha if alpha_is_data else ())
    for scene, bands in zip(scenes, offered, strict=True):
        kept = [bands[i] for i in measurements(bands) if not bands[i].alpha or scene in counted]
        own = scene.bands or _dated(scene, kept) or file_names(kept)
        named.append([name for name in own if not HEIGHT_BAND.fullmatch(name or "")])
    in_files = any(any(file_names(bands)) for bands in offered)
    if all(map(all, named)) and (common := [n for n in named[0] if all(n in own for own in named)]):
        return BandSurvey([str(name) for name in common], False, in_files)
    counts = {len(names): scene.image[0] for scene, names in zip(scenes, named, strict=True)}
    if len(counts) > 1:
        found = listing(f"{path} has {count}" for count, path in counts.items())
        raise InputError(f"the images differ in their number of bands: {found}")
    fullest = max(named, key=lambda names: sum(map(bool, names)))
    tagged = RGB if len(fullest) >= 3 and offered[named.index(fullest)][0].default_tag else []
    usual = USUAL.get(len(fullest), tagged) + [""] * len(fullest)
    names = [
        name or (usual[i] if usual[i] not in ("", *fullest) else f"band{i + 1}")
        for i, name in enumerate(fullest)
    ]
    return BandSurvey(names, not all(fullest), in_files)


def _dated(scene: Scene, bands: Sequence[Band]) -> list[str | None]:
    """Name the colours of two dates."""
    is_twice = len(scene.image) == 2 and [band.tag for band in bands] == 2 * RGB
    return [*RGB, *(f"{name}_later" for name in RGB)] if is_twice else []


def _last_band_is_data(scene: Scene) -> bool:
    """Writers tag a fourth band as alpha whatever it holds. A true one is mostly opaque."""
    with open_raster(scene.image[0]) as raster, reading(scene.image[0]):
        if raster.driver in ("PNG", "WEBP"):
            return False
        values = raster.read(raster.count, out_shape=tuple(min(256, side) for side in raster.shape))
    shown = values[values > 0]
    return bool(shown.size and np.mean(shown >= 0.98 * shown.max()) < 0.5)
