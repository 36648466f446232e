"""`export`: a model as one ONNX file, with its normalisation and class table inside."""

from pathlib import Path

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError
from rsseg_tf.inference.conversion import write_onnx
from rsseg_tf.saved.files import model_file
from rsseg_tf.support.outputs import StrPath, as_path, atomic, check_output


def export(
    model: StrPath, out: StrPath, *, int8: StrPath | Dataset | None = None, overwrite: bool = False
) -> Path:
    """Write a run's model as ONNX. The file is kept only if it gives Keras's logits.

    Its input is float32 (batch, height, width, channels) raw values, with nodata replaced by the
    channel's mean. The card is JSON in the metadata, under "rsseg_tf".

    `int8` is a dataset on whose training tiles to calibrate an 8-bit model.
    """
    source, target = model_file(model), as_path(out)
    if target.suffix != ".onnx":
        raise InputError(f"{target}: the name must end in .onnx")
    check_output(target, [source], overwrite)
    dataset = None if int8 is None else load_dataset(int8)
    with atomic(target) as draft:
        card = write_onnx(source, draft)
        if dataset is not None:
            from rsseg_tf.workflows.quantization import quantize

            quantize(draft, card, dataset)
    return target
