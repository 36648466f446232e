"""Arguments and options that several commands have in common."""

from pathlib import Path
from typing import Annotated, TypedDict

from typer import Argument, Option

from rsseg_tf.cli.shell import Overwrite
from rsseg_tf.support.keywords import Default

Model = Annotated[str, Argument(help="A run folder, a .keras file or an .onnx file.")]
Plugin = Annotated[
    list[str] | None,
    Option(metavar="FILE_OR_MODULE", help="Python that defines your own networks and losses."),
]
Images = Annotated[list[str], Argument(help="Images or their URLs, folders, or a dataset file.")]
Bands = Annotated[str | None, Option(metavar="NAME,...", help="The image's bands, in their order.")]
PixelSize = Annotated[
    float | None, Option(metavar="METRES", help="That of an image which has none.")
]

Field = Annotated[str | None, Option(help="The field that holds a shape's class.")]
Layer = Annotated[str | None, Option(help="Only this layer of the vector file.")]
Encoding = Annotated[str | None, Option(help="A Shapefile's or table's code page, such as gbk.")]

Crs = Annotated[
    str | None,
    Option(
        metavar="EPSG:CODE",
        help="The vector file's CRS, or native.  [default: the input's; for GeoJSON, lon/lat]",
    ),
]

OneImage = Annotated[str, Argument(help="An image or its URL, or a folder of its tiles.")]

_SILENCE = Option(
    metavar="CODE",
    help="Go on after this stop, which you have checked, or drop this note.",
    show_default=False,
)
Silence = Annotated[list[str] | None, _SILENCE]
SilenceFlag = Annotated[list[str], _SILENCE, Default(())]  # as a field of a TypedDict
KeepBorder = Annotated[
    bool, Option("--keep-border", help="A flat black or white border is ground, not nodata.")
]

RunFolder = Annotated[Path, Option(help="The run folder; a stopped run in it is resumed.")]
Steps = Annotated[int | None, Option(help="Training steps.")]
Minutes = Annotated[float | None, Option(help="Train for about this long instead.")]
Seed = Annotated[int | None, Option(help="Decides the weights and the tiles.")]
RecipeValues = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="A recipe key, such as optimizer.lr=1e-3."),
]


class ImageFlags(TypedDict, total=False):
    """Each has the name of the keyword that it becomes."""

    ndsm: Annotated[str | None, Option(help="The image's height above the ground.")]
    dsm: Annotated[str | None, Option(help="The image's surface model.")]
    bands: Bands
    pixel_size: PixelSize
    area: Annotated[
        str | None, Option(metavar="FILE", help="Only these polygons, or the box W,S,E,N.")
    ]
    keep_border: Annotated[KeepBorder, Default(False)]


class MappingFlags(ImageFlags, total=False):
    precision: Annotated[
        str,
        Option(help="float32, int8 or bfloat16; auto is the fastest that keeps the scores."),
        Default("auto"),
    ]
    silence: SilenceFlag
    overwrite: Annotated[Overwrite, Default(False)]


class FewShotFlags(MappingFlags, total=False):
    from_model: Annotated[
        str | None, Option("--from", metavar="MODEL", help="A run or a .keras file to correct.")
    ]
    shrink: Annotated[
        float | None, Option(help="Learn so many times coarser.  [default: by the pixel size]")
    ]
    pretrained: Annotated[
        str,
        Option(metavar="SOURCE", help="DINOv2's weights: published, a folder, or none."),
        Default("published"),
    ]
