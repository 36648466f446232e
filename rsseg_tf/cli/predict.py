"""`rsseg-tf predict`"""

from pathlib import Path
from typing import Annotated, Unpack

from typer import Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import CrfEngine, CrfValues, Regularize, SplitSet, assignments
from rsseg_tf.support.keywords import Default, spelt_out
from rsseg_tf.support.plugins import load_plugins


class PredictFlags(options.MappingFlags, total=False):
    split: Annotated[str | None, Option(help="A dataset's split, or all.  [default: test]")]
    split_set: SplitSet
    probabilities: Annotated[Path | None, Option(help="Also write these, to a file or folder.")]
    resample: Annotated[
        bool, Option(help="Read the image at the model's pixel size."), Default(True)
    ]
    mosaic: Annotated[
        bool, Option("--mosaic", help="Map adjoining tiles as one scene."), Default(False)
    ]
    objects: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each object's polygon or point.")
    ]
    crs: options.Crs
    regularize: Annotated[Regularize, Default(False)]
    min_confidence: Annotated[
        float | None, Option(help="Leave out objects that are less sure.  [default: the model's]")
    ]
    window: Annotated[int | None, Option(help="The side of a window.  [default: the model's]")]
    overlap: Annotated[float | None, Option(help="Of windows, 0 to 0.95.  [default: the model's]")]
    tta: Annotated[bool | None, Option(help="Average over the eight flips and turns.")]
    refine: Annotated[str | None, Option(help="crf or superpixel-crf.")]
    engine: Annotated[str, Option(help="auto, tensorflow or onnx."), Default("auto")]
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")]
    block: Annotated[int, Option(help="The side of a Dask worker's task."), Default(4096)]


@spelt_out
def command(
    model: options.Model,
    images: options.Images,
    out: Annotated[Path, Option(help="MAP.tif for one image, else a folder.")],
    crf_engine: CrfEngine = None,
    values: CrfValues = None,
    plugin: options.Plugin = None,
    **flags: Unpack[PredictFlags],
) -> None:
    """Map whole scenes."""
    load_plugins(plugin)
    crf = assignments(values, engine=crf_engine)
    result = rsseg_tf.predict(model, images, out, crf=crf, **flags)
    files = [*(result if isinstance(result, list) else [result]), flags["objects"]]
    print(*filter(None, files), sep="\n")
