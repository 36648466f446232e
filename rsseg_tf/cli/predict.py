"""`rsseg-tf predict`"""

from pathlib import Path
from typing import Annotated

from typer import Option

import rsseg_tf
from rsseg_tf.cli import options
from rsseg_tf.cli.shell import (
    CrfEngine,
    CrfValues,
    Overwrite,
    Regularize,
    SplitSet,
    assignments,
)


def command(
    model: options.Model,
    images: options.Images,
    out: Annotated[Path, Option(help="MAP.tif for one image, else a folder.")],
    split: Annotated[str | None, Option(help="A dataset's split, or all.  [default: test]")] = None,
    split_set: SplitSet = None,
    ndsm: options.Ndsm = None,
    dsm: options.Dsm = None,
    probabilities: Annotated[
        Path | None, Option(help="Also write these, to a file or folder.")
    ] = None,
    bands: options.Bands = None,
    pixel_size: options.PixelSize = None,
    resample: Annotated[bool, Option(help="Read the image at the model's pixel size.")] = True,
    area: options.MappedArea = None,
    mosaic: Annotated[bool, Option("--mosaic", help="Map adjoining tiles as one scene.")] = False,
    objects: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a polygon for each object.")
    ] = None,
    regularize: Regularize = False,
    min_confidence: Annotated[
        float | None, Option(help="Leave out objects that are less sure than this; 0.7 by default.")
    ] = None,
    window: Annotated[
        int | None, Option(help="The side of a window.  [default: the model's]")
    ] = None,
    overlap: Annotated[
        float | None, Option(help="Of windows, 0 to 0.95.  [default: the model's]")
    ] = None,
    tta: Annotated[bool | None, Option(help="Average over the eight flips and turns.")] = None,
    refine: Annotated[str | None, Option(help="crf or superpixel-crf.")] = None,
    crf_engine: CrfEngine = None,
    values: CrfValues = None,
    engine: Annotated[str, Option(help="auto, tensorflow or onnx.")] = "auto",
    precision: options.Precision = "auto",
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    block: Annotated[int, Option(help="The side of a Dask worker's task.")] = 4096,
    keep_border: options.KeepBorder = False,
    silence: options.Silence = None,
    overwrite: Overwrite = False,
) -> None:
    """Map whole scenes."""
    result = rsseg_tf.predict(
        model,
        images,
        out,
        split=split,
        split_set=split_set,
        ndsm=ndsm,
        dsm=dsm,
        probabilities=probabilities,
        window=window,
        overlap=overlap,
        tta=tta,
        refine=refine,
        crf=assignments(values, engine=crf_engine),
        engine=engine,
        precision=precision,
        scheduler=scheduler,
        block=block,
        keep_border=keep_border,
        silence=silence or (),
        overwrite=overwrite,
        bands=bands,
        pixel_size=pixel_size,
        resample=resample,
        area=area,
        mosaic=mosaic,
        objects=objects,
        regularize=regularize,
        min_confidence=min_confidence,
    )
    print(*(result if isinstance(result, list) else [result]), *filter(None, [objects]), sep="\n")
