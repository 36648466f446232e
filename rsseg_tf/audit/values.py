"""Whether values are plausible: for what they claim to be, and beside other scenes."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsseg_tf.audit.sample import SceneSample
from rsseg_tf.audit.units import Levels, lone_band, other_scale
from rsseg_tf.errors import listing
from rsseg_tf.raster.bands.nodata import in_gaps
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.support.findings.finding import Finding

FEW, MANY = 0.01, 0.05  # of the pixels: holes that are worth a note, and gaps that stop a command
# Metres. Even a closed canopy has lower places than the first, and few things are taller.
HIGHEST_GROUND, TALLEST, LOWEST, HIGHEST = 25, 400, -500, 9000


def missing_values(sample: SceneSample) -> Iterator[Finding]:
    if all(data.dtype.kind != "f" for data, _ in sample.pieces):
        return
    total = sample.area
    for channel, name in enumerate(sample.names):
        holes = [np.isnan(data[channel]) & valid for data, valid in sample.pieces]
        if (count := sum(map(np.count_nonzero, holes))) <= FEW * total:
            continue
        what, file = f"{name} is missing on {sample.amount(count, total)}", sample.source(name)
        if count > total / 2 or sum(np.count_nonzero(in_gaps(own)) for own in holes) > MANY * total:
            what = f"{name} is nodata everywhere" if count == total else what
            way_out = "give a file that covers the image, or an area"
            yield Finding("missing-values", f"{what}; {way_out}", file=file)
        else:
            yield Finding("small-holes", f"{what}, where a model sees its mean", file=file)


def empty_images(pixels: Mapping[str, int]) -> Iterator[Finding]:
    """`pixels` counts the data in all of each scene, as no sample can show that there is none."""
    if empty := [scene_id for scene_id, count in pixels.items() if not count]:
        yield Finding("small-holes", f"nodata everywhere: {listing(empty)}", empty)


def flat_channels(sample: SceneSample) -> Iterator[Finding]:
    """Flat ground has a flat nDSM, and a few samples of a large image prove little."""
    known = {n: sample.known(i) for i, n in enumerate(sample.names) if n != "ndsm"}
    flat = [name for name, values in known.items() if values.size > 1 and np.ptp(values) == 0]
    for name in flat if len(flat) < len(known) else ():
        yield Finding(
            "flat-band",
            f"{name} is {known[name][0]:g} wherever it was read, so it says nothing",
            file=sample.source(name),
        )


def odd_heights(sample: SceneSample) -> Iterator[Finding]:
    for channel, name in enumerate(sample.names):
        if name not in HEIGHTS or not (values := sample.known(channel)).size:
            continue
        low, high = np.percentile(values, (1, 99)) * sample.units[channel]
        if name == "ndsm" and low > HIGHEST_GROUND and high - low < 3 * low:
            cause = "nothing is near the ground, so it may be a DSM; give it as `dsm`"
        elif low < LOWEST or high > (TALLEST if name == "ndsm" else HIGHEST):
            cause = (
                "that is not in metres, or holds a fill value; give the file a unit or nodata tag"
            )
        else:
            continue
        yield Finding(
            "odd-height", f"{name} runs from {low:g} to {high:g}: {cause}", file=sample.source(name)
        )


class SampleSummary(NamedTuple):
    """What is kept of a sample, to hold it against other scenes."""

    bands: list[str]
    levels: Levels | None  # unless it is empty or black

    @classmethod
    def of(cls, sample: SceneSample) -> "SampleSummary":
        bands = [name for name in sample.names if name not in HEIGHTS]
        pixels = sample.pixels[:, : len(bands)]
        pixels = pixels[np.isfinite(pixels).all(1) & pixels.any(1)]
        return cls(bands, Levels.of_pixels(pixels, sample.is_8_bit) if len(pixels) else None)


def other_units(summaries: Mapping[str, SampleSummary]) -> Iterator[Finding]:
    """Scenes in one unit may be far apart, but then there are others between them."""
    levels = {scene_id: own.levels for scene_id, own in summaries.items() if own.levels}
    ids = sorted(levels, key=lambda scene_id: levels[scene_id].top.max())
    if len(ids) < 2:
        return
    pairs = [*pairwise(ids), *pairwise(i for i in ids if levels[i].is_varied)]
    pairs += [(i, ids[-1]) for i in ids if levels[i].is_8_bit]
    score, dark, bright = max((other_scale(levels[b], levels[a]), a, b) for a, b in pairs)
    if score > 1:
        low, high = (levels[scene_id].top.max() for scene_id in (dark, bright))
        message = (
            f"values reach about {high:.3g} in {bright} but {low:.3g} in {dark}, so these may be "
            "in other units; convert the images, or state each file's scale"
        )
        yield Finding("other-values", message, (dark, bright))
        return
    mean, top, variation = np.median([levels[scene_id][:3] for scene_id in ids], 0)
    usual = Levels(mean, top, variation, False)
    scores = np.array([lone_band(usual, levels[scene_id]) for scene_id in ids])
    for name, own in zip(summaries[ids[0]].bands, scores.T, strict=True):
        if odd := [ids[index] for index in np.flatnonzero(own > 1)]:
            message = (
                f"{name} is empty or in other units in {listing(odd)}, unlike in the other scenes; "
                "mend those files, or `exclude` them"
            )
            yield Finding("other-values", message, odd)
