"""Whether an image is like those that a model was trained on, and what to say if it is not."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from rsseg_tf.audit.checks import audit_scene
from rsseg_tf.audit.sample import ACROSS, SIDE, SceneSample, pixels_of, sample_squares, take_sample
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import real_units
from rsseg_tf.inference.shift_tests import shifts
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import metres_text, sides_text
from rsseg_tf.raster.reading.image import ScaleOffset
from rsseg_tf.raster.reading.pixels import Pixels, sample_values
from rsseg_tf.raster.scene import HEIGHTS
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.support.findings.finding import Finding, about

CLEARLY_CLOSER = 1.5  # as the logarithm of a ratio


def _sample(pixels: Pixels) -> list[np.ndarray]:
    """Look only where the scene is mapped: the rest may be far away on a server."""
    if isinstance(pixels, SceneReader) and pixels.region.parts:
        return sample_values(pixels, pixels.resampler.covering(Box.around(pixels.region.parts)))
    return sample_values(pixels)


def settle_units(metadata: ModelMetadata, reader: SceneReader) -> None:
    """Keep the model's units, unless another reading that the file states is the trained one.

    Training images without a scale may have held real values or stored ones, and nothing in the
    metadata can say which.
    """
    names = metadata.band_names
    if not reader.is_scaled or math.isinf(metadata.bands[0].high):
        return
    # An older model may have learnt values whose offset was not read, which no test would stop.
    if metadata.bands[0].sample and not _unlike_training(metadata, take_sample(reader)):
        return
    heights = {name: unit for name, unit in metadata.units.items() if name not in names}
    steps = {name: (reader.storage[name][0], 0.0) for name in names}
    readings: dict[str, Mapping[str, ScaleOffset]] = (
        {"without its scale": steps, "as they are stored": {}}
        if names[0] in metadata.units
        else {"with its scale and offset": real_units(names)}
    )
    if all(reader.storage[name][1] == 0 for name in names) or metadata.bands[0].sample:
        readings.pop("as they are stored", None)
    best, units, how = _distance(metadata, reader), dict(metadata.units), None
    for text, own in readings.items():
        reader.convert_to(other := heights | dict(own))
        if (distance := _distance(metadata, reader)) + CLEARLY_CLOSER < best:
            best, units, how = distance, other, text
    reader.convert_to(units)
    if how:
        remark = f"its values are read {how}, as only then are they like the model's training"
        reader.notes.append(Finding("value-scale", remark, file=reader.scene.image[0]))


def _distance(metadata: ModelMetadata, pixels: Pixels) -> float:
    """Return by how many factors of e the bands' spreads and means are off, on average."""
    gaps = [
        abs(math.log(values.std() / band.std))
        + math.log1p(abs(values.mean() - band.mean) / band.std)
        for band, values in zip(metadata.bands, _sample(pixels), strict=False)
        if values.size and values.std() > 0
    ]
    return float(np.mean(gaps)) if gaps else 0.0


def _findings(
    metadata: ModelMetadata,
    pixels: np.ndarray,
    is_8_bit: bool,
    area: int,
    source: Callable[[str], object],
) -> list[Finding]:
    """Return the stop for a shift, or else notes on the bands that are clipped."""
    # Other units upset the later tests too, so the first cause is the one to name.
    for shift in shifts(metadata, pixels, is_8_bit, area):
        if shift.score > 1:
            return [Finding("other-values", shift.cause, file=source(shift.channel or ""))]
    return [
        Finding(
            "flat-band",
            f"{channel.name} hardly varied in training, so it is clipped to the model's range of "
            f"{channel.bounds[0]:.5g} to {channel.bounds[1]:.5g}",
            file=source(channel.name),
        )
        for channel, own in zip(metadata.channels, pixels.T, strict=True)
        if channel.clipped and ((own < channel.low) | (own > channel.high)).sum() > len(own) / 2
    ]


def _unlike_training(metadata: ModelMetadata, sample: SceneSample) -> bool:
    return any(
        shift.score > 1 for shift in shifts(metadata, sample.pixels, sample.is_8_bit, sample.area)
    )


def array_remarks(metadata: ModelMetadata, pixels: Pixels, is_8_bit: bool) -> list[Finding]:
    pieces = [pixels.read(box) for box in sample_squares(pixels.grid.box, SIDE // 2, ACROSS)]
    return _findings(
        metadata, pixels_of(pieces), is_8_bit, pixels.grid.box.area, lambda _: "the array"
    )


def remarks(
    metadata: ModelMetadata, reader: SceneReader, says_unused: bool = False
) -> list[Finding]:
    """Audit a scene for a model, and say how it is read where that is not as it is stored."""
    file, trained, own = reader.scene.image[0], metadata.pixel_size, reader.pixel_size
    lines, sample = audit_scene(reader)
    if math.isfinite(metadata.bands[0].high):  # its training says better which heights are odd
        lines = [line for line in lines if line.code != "odd-height"]
    lines += _findings(metadata, sample.pixels, sample.is_8_bit, sample.area, sample.source)
    given = [k for k in HEIGHTS if getattr(reader.scene, k) and k not in metadata.height_names]
    for kind in given if says_unused else ():
        lines.append(
            Finding("unused-input", f"its {kind} is not used, as the model takes none", file=file)
        )
    if trained and reader.pixel_sides and reader.is_resampled:
        lines.append(
            Finding(
                "resampled",
                f"has pixels of {sides_text(reader.pixel_sides)}, and is read at the "
                f"model's pixel size of {metres_text(trained)}; the map is on the image's own grid",
                file=file,
            )
        )
    elif trained and own is None and reader.view.pixel_size:
        lines.append(
            Finding(
                "resampled",
                "has no pixel size, and is taken to have the training images' of "
                f"{metres_text(trained / metadata.shrink)}; if it has another, state that with "
                "--pixel-size",
                file=file,
            )
        )
    elif reader.is_resampled:
        lines.append(
            Finding(
                "resampled",
                f"is read {metadata.shrink:g} times coarser, as the training images were",
                file=file,
            )
        )
    if (stated := reader.scene.pixel_size) and trained is None:
        unused = "the stated pixel size is not used, as the model has none"
        lines.append(Finding("unused-input", unused, file=file))
    elif stated and own and not math.isclose(own, stated, rel_tol=0.05):
        ignored = (
            f"has its own pixel size of {metres_text(own)}, so the stated {metres_text(stated)} is "
            "not used; leave --pixel-size out, or correct the georeferencing"
        )
        lines.append(Finding("ignored-input", ignored, file=file))
    if reader.orientation:
        lines.append(
            Finding(
                "label-reading",
                "its EXIF tag turns it in viewers; the map follows the stored pixels",
                file=file,
            )
        )
    return about(reader.scene.id, lines)
