"""Whether an image is like those that a model was trained on, and what to say if it is not."""

import math

import numpy as np

from rsseg_tf.audit.checks import audit_scene
from rsseg_tf.audit.values import out_of_range
from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.datasets.view import real_units
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import metres_text, sides_text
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
    """Keep the model's units for the bands, unless the other reading is clearly the trained one.

    Training images without a scale may have held real values or stored ones, and nothing in the
    metadata can say which. The same goes for an image that has lost its scale.
    """
    if math.isinf(metadata.bands[0].high):  # nothing is known of its training
        return
    names = metadata.band_names
    heights = {name: unit for name, unit in metadata.units.items() if name not in names}
    other = heights | ({} if names[0] in metadata.units else real_units(names))
    usual = reader.conversions
    reader.convert_to(other)
    if reader.conversions != usual:
        otherwise = _distance(metadata, reader)
        reader.convert_to(metadata.units)
        if otherwise + CLEARLY_CLOSER < _distance(metadata, reader):
            reader.convert_to(other)
            how = (
                "as they are stored" if names[0] in metadata.units else "with its scale and offset"
            )
            reader.notes.append(
                Finding(
                    "value-scale",
                    f"its values are read {how}, as only then are they "
                    "like those that the model was trained on",
                    file=reader.scene.image[0],
                )
            )


def _distance(metadata: ModelMetadata, pixels: Pixels) -> float:
    """Return by how many factors of e the bands' spreads and means are off, on average."""
    gaps = [
        abs(math.log(values.std() / band.std))
        + math.log1p(abs(values.mean() - band.mean) / band.std)
        for band, values in zip(metadata.bands, _sample(pixels), strict=False)
        if values.size and values.std() > 0
    ]
    return float(np.mean(gaps)) if gaps else 0.0


def array_remarks(metadata: ModelMetadata, pixels: Pixels) -> list[Finding]:
    return out_of_range(metadata.channels, sample_values(pixels), "the array")


def remarks(
    metadata: ModelMetadata, reader: SceneReader, says_unused: bool = False
) -> list[Finding]:
    """Audit a scene for a model, and say how it is read where that is not as it is stored."""
    file, trained, own = reader.scene.image[0], metadata.pixel_size, reader.pixel_size
    lines, sample = audit_scene(reader)
    lines += out_of_range(
        metadata.channels, [sample.known(i) for i in range(len(sample.names))], file
    )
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
    if (stated := reader.scene.pixel_size) and (trained is None or own != stated):
        why = "the model has none" if trained is None else "the file has its own"
        lines.append(
            Finding("unused-input", f"the stated pixel size is not used, as {why}", file=file)
        )
    if reader.orientation:
        lines.append(
            Finding(
                "label-reading",
                "its EXIF tag turns it in viewers; the map follows the stored pixels",
                file=file,
            )
        )
    return about(reader.scene.id, lines)
