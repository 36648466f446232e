"""Whether values are plausible: for what they claim to be, beside other scenes, and for a model."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rsseg_tf.audit.sample import SceneSample
from rsseg_tf.errors import listing
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.support.findings.finding import Finding

FEW = 0.01  # of the pixels; smaller holes are ordinary in a height
# Metres. Somewhere in a scene there is nearly always bare ground, and few things are taller.
HIGHEST_GROUND, TALLEST, LOWEST, HIGHEST = 15, 400, -500, 9000


class TrainingRange(Protocol):
    """A channel's values in a model's training."""

    name: str
    mean: float
    std: float
    low: float
    high: float


def missing_values(sample: SceneSample) -> Iterator[Finding]:
    for channel, name in enumerate(sample.names):
        values = sample.values(channel)
        if (count := int(np.isnan(values).sum())) > FEW * values.size:
            what = (
                "is nodata everywhere"
                if count == values.size
                else f"is missing on {sample.amount(count, values.size)}"
            )
            yield Finding(
                "missing-values",
                f"{name} {what}, and a model sees its mean there; give a "
                "file that covers the image, or an area",
                file=sample.source(name),
            )


def empty_images(pixels: Mapping[str, int]) -> Iterator[Finding]:
    """`pixels` counts the data in all of each scene, as no sample can show that there is none."""
    if empty := [scene_id for scene_id, count in pixels.items() if not count]:
        yield Finding("missing-values", f"nodata everywhere: {listing(empty)}", empty)


def flat_channels(sample: SceneSample) -> Iterator[Finding]:
    """Flat ground has a flat nDSM, and a few samples of a large image prove little."""
    known = {n: sample.known(i) for i, n in enumerate(sample.names) if n != "ndsm"}
    flat = [name for name, values in known.items() if values.size > 1 and np.ptp(values) == 0]
    for name in flat if len(flat) < len(known) else ():
        yield Finding(
            "flat-band",
            f"{name} is {known[name][0]:g} wherever it was read, so it says "
            "nothing; check the file, or leave that band out",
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


def out_of_range(
    learnt: Sequence[TrainingRange], samples: Sequence[np.ndarray], source: object
) -> list[Finding]:
    """Whether values are far from those in training, such as 12 bits for 8."""
    for channel, values in zip(learnt, samples, strict=True):
        if values.size == 0:
            continue
        low, high = np.percentile(values, (1, 99))
        span = channel.high - channel.low
        beyond = high > channel.high + span or low < channel.low - span
        squeezed = channel.name not in HEIGHTS and (
            high < channel.mean - channel.std and high - low < channel.std / 15
        )
        if beyond or squeezed:
            message = (
                f"{channel.name} ranges from {low:g} to {high:g}, but the "
                f"model was trained on {channel.low:g} to {channel.high:g}; rescale the "
                "image or fine-tune the model"
            )
            return [Finding("other-values", message, file=source)]
    return []


class SampleSummary(NamedTuple):
    """What is kept of a sample, to hold it against other scenes."""

    highs: dict[str, float]
    digest: str | None  # of a picture that is not flat

    @classmethod
    def of(cls, sample: SceneSample) -> "SampleSummary":
        known = {n: sample.known(i) for i, n in enumerate(sample.names) if n not in HEIGHTS}
        first = next(iter(known.values()))
        is_telling = first.size > 1 and np.ptp(first) > 0
        digest = hashlib.sha256(first.tobytes()).hexdigest() if is_telling else None
        return cls({name: float(own.max()) for name, own in known.items() if own.size}, digest)


def other_units(summaries: Mapping[str, SampleSummary]) -> Iterator[Finding]:
    for name in dict.fromkeys(name for own in summaries.values() for name in own.highs):
        highs = {i: own.highs[name] for i, own in summaries.items() if own.highs.get(name, 0) > 0}
        # A dark scene of an 8-bit set, such as open water, is in no other unit.
        if (
            highs
            and max(highs.values()) > 10 * min(highs.values())
            and not all(2 < own <= 255 for own in highs.values())
        ):
            low, high = min(highs, key=highs.__getitem__), max(highs, key=highs.__getitem__)
            ends = f"{name} reaches {highs[high]:g} in {high} but {highs[low]:g} in {low}"
            message = f"{ends}: other units? Bring the images to one scale"
            yield Finding("other-values", message, (low, high))


def duplicates(
    summaries: Mapping[str, SampleSummary], split_of: Mapping[str, str]
) -> Iterator[Finding]:
    alike = defaultdict(list)
    for scene_id, own in summaries.items():
        if own.digest and scene_id in split_of:
            alike[own.digest].append(scene_id)
    if twins := [i for ids in alike.values() if len({split_of[i] for i in ids}) > 1 for i in ids]:
        named = listing(f"{i} ({split_of[i]})" for i in twins)
        message = f"the same picture is in two splits, so held-out scores will be too high: {named}"
        yield Finding("duplicate-scene", f"{message}; `exclude` the copies", twins)
