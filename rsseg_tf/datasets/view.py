"""A view of a scene: which bands, in which units, at which pixel size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from rsseg_tf.raster.bands.choice import BandNaming
from rsseg_tf.raster.reading.image import ScaleOffset

# Pixel sizes that differ by less than this factor count as one. Every recipe's rescaling of tiles
# spans more, and resampling would only blur.
ALIKE = 1.15


@dataclass(frozen=True)
class View:
    """The default view is every band as it is stored, on the image's own grid.

    `layouts` are the band orders that an image without names may have. `units` gives, by name,
    what a value of each band or height is to stand for: itself times the first number, plus the
    second. A channel that it does not name is left as it is stored.
    """

    layouts: tuple[tuple[str, ...], ...] = ()
    naming: BandNaming = field(default_factory=BandNaming)
    bands: tuple[str, ...] | None = None  # those to read, if not all of the layout
    heights: tuple[str, ...] = ()
    units: Mapping[str, ScaleOffset] = field(default_factory=dict)
    pixel_size: float | None = None
    tolerance: float = ALIKE
    shrink: float = 1.0  # by how much to shrink instead, where either pixel size is not known
    rim: int = 0  # the width in pixels of the instance boundaries that cached labels have, or 0
    sigmas: tuple[float, ...] = ()  # of the heat maps that cached labels have, in pixels
    white: int | None = None  # 255 if the bands are to be 8-bit values
    flat_ground: bool = False  # whether the model has learnt flat black or white as ground

    def unresampled(self) -> "View":
        return replace(self, pixel_size=None, shrink=1.0)


def real_units(names: Sequence[str]) -> dict[str, ScaleOffset]:
    """Return the units in which values are what their files mean by them; heights in metres."""
    return dict.fromkeys(names, (1.0, 0.0))
