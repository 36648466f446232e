"""A saved model as the engine of a predictor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.inference.engines.choice import choose_engine, onnx_form, start_engine
from rsseg_tf.inference.engines.runtimes import BatchEngine, CalibrationTile, Engine, onnx_engine
from rsseg_tf.saved.digest import model_digest
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.saved.onnx_form.session import precision_of
from rsseg_tf.support.console import note
from rsseg_tf.support.remote.remote_file import InputPath

LEAST_AGREEMENT = 0.95  # of 8-bit convolutions with float32, on the image that they are to map


@dataclass(frozen=True)
class ModelFile:
    """It holds nothing that is loaded, so it can be sent to a Dask worker."""

    path: InputPath
    digest: str
    runtime: str  # auto, onnx or tensorflow
    precision: str
    needs_calibration: bool = False  # on each image, as 8-bit convolutions do
    quantized: bytes | None = field(default=None, repr=False)  # as ONNX, for one image

    @classmethod
    def of(
        cls, path: InputPath, metadata: ModelMetadata, runtime: str, precision: str
    ) -> "ModelFile":
        onnx_file = path if path.suffix == ".onnx" else None
        is_quantized = bool(onnx_file) and precision_of(path) == "int8"
        if is_quantized and precision == "float32":
            raise InputError(f"{path}: has 8 bits, and cannot be run in float32; give its run")
        runtime, precision = choose_engine(runtime, precision, metadata.has_attention, onnx_file)
        needs = precision == "int8" and not (metadata.has_attention or is_quantized)
        return cls(path, model_digest(path), runtime, "int8" if is_quantized else precision, needs)

    def in_float32(self) -> "ModelFile":
        return replace(self, precision="float32", needs_calibration=False)

    def open(self, window: int, any_size: bool) -> Engine | BatchEngine:
        return open_model(self.in_float32() if self.needs_calibration else self, window, any_size)

    def calibrated(
        self,
        tiles: Sequence[CalibrationTile],
        others: Sequence[CalibrationTile],
        classes: int,
        name: object,
    ) -> "ModelFile":
        """Return the model in 8 bits, if that keeps its labels on the `others`; else in float32."""
        from rsseg_tf.inference.engines.calibration import agreement, quantize

        if not tiles:
            return self.in_float32()
        try:
            original = onnx_form(self.path, self.digest, "float32", Path.read_bytes)
            content = quantize(original, tiles)
        except OSError as error:
            note(f"{name}: is mapped in float32, as the 8-bit model could not be made ({error})")
            return self.in_float32()
        if precision_of(content) != "int8":
            note(f"{name}: is mapped in float32, as the model has nothing to run in 8 bits")
            return self.in_float32()
        share = agreement(original, content, classes, others)
        found = (
            f"{name}: the 8-bit model agrees with the float one on {share:.2%} of the pixels of "
            f"{len(others)} tile(s)"
        )
        if share < LEAST_AGREEMENT:
            note(f"{found}, which is too few, so it is mapped in float32")
            return self.in_float32()
        note(found)
        return replace(self, needs_calibration=False, quantized=content)


@lru_cache(1)
def open_model(file: ModelFile, window: int, any_size: bool) -> Engine | BatchEngine:
    if file.quantized:
        return onnx_engine(file.quantized, window, any_size)
    return start_engine(file.path, file.digest, file.runtime, file.precision, window, any_size)
