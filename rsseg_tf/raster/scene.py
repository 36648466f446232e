"""A scene: a piece of ground, and the files that say something about it."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Literal

from rsseg_tf.raster.reading.mosaic import Mosaic
from rsseg_tf.support.remote.remote_file import InputPath

HEIGHTS = ("dsm", "ndsm")  # in the order of their channels
HEIGHT_BAND = re.compile(r"(n?dsm):(\d*\.?\d+)")
Bounds = tuple[float, float, float, float]  # west, south, east, north


@dataclass(frozen=True)
class VectorLabel:
    """Shapes whose class is in `field`, or is `burn`. Elsewhere: `background`, or ignored.

    Lines and points are `line_width` metres wide. `image` picks an entry of a COCO file.
    A raster is a `mask`, whose shapes are what is not 0; of "instances", each value is one.
    `geometry` takes only one kind of shape. Shapes `in_pixels` are in columns and rows, and
    `image_field` names the image of each.
    """

    path: InputPath
    field: str | None = None
    burn: str | None = None
    background: str | None = None
    layer: str | None = None
    line_width: float | None = None
    encoding: str | None = None
    mask: Literal["binary", "instances"] | None = None
    smallest_on_top: bool = False  # else the last shape in the file is
    geometry: Literal["points", "polygons"] | None = None
    in_pixels: bool = False
    image_field: str | None = None
    missing_is_empty: bool = False
    image: str | None = dataclasses.field(default=None, compare=False)
    # The images of all scenes that use this file. It may miss some of them, but not all.
    used_by: tuple[InputPath, ...] = dataclasses.field(default=(), compare=False, repr=False)


@dataclass(frozen=True)
class LabelStack:
    """Several label files for one scene. Each is drawn over those before it."""

    layers: tuple[InputPath | VectorLabel, ...]


Label = InputPath | VectorLabel | LabelStack


def layers_of(label: Label | None) -> tuple[InputPath | VectorLabel, ...]:
    return () if label is None else label.layers if isinstance(label, LabelStack) else (label,)


def label_files(label: Label | None) -> list[InputPath]:
    return [layer.path if isinstance(layer, VectorLabel) else layer for layer in layers_of(label)]


@dataclass(frozen=True)
class Area:
    """The polygons of a file, or a box in the coordinates of the image."""

    path: InputPath | None = None
    layer: str | None = None
    box: Bounds | None = None


@dataclass(frozen=True)
class Scene:
    """An image with its heights and labels.

    Only what lies inside all `areas`, and inside one of the `blocks` if there are any, belongs to
    the scene. `bands` and `pixel_size` state what the image's files do not. `drawn_on` says
    whether the labels follow a photograph as it is stored, or as its EXIF tag displays it.
    `keep_border` says that a flat black or white border is ground. A band that is named as in
    "ndsm:0.2" is a height, in steps of so many metres.
    """

    id: str
    image: tuple[InputPath, ...]
    label: Label | None = None
    eroded_label: Label | None = None
    dsm: InputPath | None = None
    ndsm: InputPath | None = None
    areas: tuple[Area, ...] = ()
    blocks: tuple[Bounds | str, ...] = ()  # boxes, or polygons as WKT
    bands: tuple[str, ...] | None = None
    pixel_size: float | None = None
    drawn_on: Literal["stored", "displayed"] | None = None
    mosaic: Mosaic | None = dataclasses.field(default=None, repr=False)  # if `image` lists tiles
    keep_border: bool = False

    def __post_init__(self) -> None:
        for kind in self.height_bands:
            if getattr(self, kind) is None:
                object.__setattr__(self, kind, self.image[0])

    @property
    def height_bands(self) -> dict[str, tuple[int, float]]:
        """The index and the metres of each height that is a band of the image's one file."""
        matches = enumerate(map(HEIGHT_BAND.fullmatch, self.bands or ()))
        found = {match[1]: (index, float(match[2])) for index, match in matches if match}
        return found if len(self.image) == 1 else {}

    @property
    def inputs(self) -> list[InputPath]:
        """The files that decide the scene's map: image, heights and areas."""
        others = (self.dsm, self.ndsm, *(area.path for area in self.areas))
        return [*self.image, *(path for path in others if path)]

    @property
    def files(self) -> list[InputPath]:
        """All files of the scene."""
        return self.inputs + label_files(self.label) + label_files(self.eroded_label)
