"""`export`: a model as one ONNX file, with its normalisation and class table inside."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.errors import InputError, RunError, unknown
from rsseg_tf.inference.engines.runtimes import CalibrationTile
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.saved.files import METADATA_KEY, model_file, read_metadata
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.saved.onnx_form.conversion import check_against_keras, load_on_cpu, onnx_of
from rsseg_tf.support.cache_space import using_cache
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.outputs import StrPath, as_path, atomic, check_output
from rsseg_tf.support.remote.remote_file import InputPath

TOOLS = ("deepness",)
TILES = 64  # half of them to calibrate on, and half to check on
LEAST_AGREEMENT = 0.9


def export(
    model: StrPath,
    out: StrPath,
    *,
    int8: StrPath | Dataset | None = None,
    overwrite: bool = False,
    for_tool: str | None = None,
    silence: Sequence[str] = (),
) -> Path:
    """Write a run's model as ONNX. The file is kept only if it gives Keras's logits.

    Its input is float32 (batch, height, width, channels) raw values, with nodata replaced by the
    channel's mean. Our metadata is JSON in that of the file, under "rsseg_tf".

    `int8` is a dataset on whose training tiles to calibrate an 8-bit model.

    With `for_tool="deepness"`, the file is instead one that QGIS's Deepness plugin and GeoDeep run.
    """
    source, target = model_file(model), as_path(out)
    if target.suffix != ".onnx":
        raise InputError(f"{target}: the name must end in .onnx")
    check_output(target, local_inputs([source]), overwrite)
    if for_tool is not None and for_tool not in TOOLS:
        raise InputError(f"--for: {unknown('program', for_tool, TOOLS)}")
    metadata = read_metadata(source)
    if for_tool:
        from rsseg_tf.workflows import deepness

        deepness.check_for_deepness(metadata, source)
    dataset = None if int8 is None else load_dataset(int8)
    with (
        keeping_findings([*silence, *(dataset.silence if dataset else ())]),
        atomic(target) as draft,
    ):
        content = _checked_onnx(source, metadata)
        draft.write_bytes(content if dataset is None else _in_8_bits(content, metadata, dataset))
        if for_tool:
            deepness.adapt_for_deepness(draft, metadata, source)
    return target


def _checked_onnx(source: InputPath, metadata: ModelMetadata) -> bytes:
    network, proto = load_on_cpu(source), onnx.load_model_from_string(onnx_of(source))
    # Other programs read the shapes, which are those of the input but for the channels.
    for value, output in zip(proto.graph.output, network.outputs, strict=True):
        value.type.CopyFrom(proto.graph.input[0].type)
        value.type.tensor_type.shape.dim[3].dim_value = output.shape[-1]
    proto.metadata_props.add(key=METADATA_KEY, value=metadata.model_dump_json())
    check_against_keras(content := bytes(proto.SerializeToString()), network, source)
    return content


def _in_8_bits(original: bytes, metadata: ModelMetadata, dataset: Dataset) -> bytes:
    from rsseg_tf.inference.engines.calibration import agreement, quantize

    tiles = _training_tiles(dataset, metadata)
    content, others = quantize(original, tiles[::2]), tiles[1::2]
    share = agreement(original, content, len(metadata.table), others)
    if share < LEAST_AGREEMENT:
        raise RunError(
            f"the 8-bit model agrees on only {share:.1%} of the pixels; export without --int8"
        )
    note(
        f"the 8-bit model agrees with the float one on {share:.2%} of the labelled pixels of "
        f"{len(others)} training tiles"
    )
    return content


def _training_tiles(dataset: Dataset, metadata: ModelMetadata) -> list[CalibrationTile]:
    from rsseg_tf.datasets.cache import cache_scenes
    from rsseg_tf.training.data.samplers import RandomSampler
    from rsseg_tf.training.recipe import Sampling

    with using_cache():
        scenes = cache_scenes(
            dataset, dataset.split("train", labelled=True), metadata.view(dataset)
        )
        sampler = RandomSampler(scenes, metadata.tile, Sampling(rare_classes=0.5))
        rng = np.random.default_rng(0)
        draws = (sampler.draw(rng, (metadata.tile, metadata.tile), None) for _ in range(TILES))
        pairs = (scene.read(box, metadata.means) for scene, box, _ in draws)
        return [CalibrationTile(x[None], labels != IGNORE) for x, labels in pairs]
