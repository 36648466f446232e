"""Running an ONNX model on the CPU."""

from collections.abc import Callable

import numpy as np

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.saved.onnx_form.runtime import load_runtime
from rsseg_tf.support.native_names import native_path
from rsseg_tf.support.remote.remote_file import InputPath

# The `op_type` fields of nodes as they are stored, as `onnx` is slow to import and to parse.
_IN_8_BITS = [
    b"\x22%c%s" % (len(kind), kind)
    for kind in (b"DynamicQuantizeMatMul", b"DynamicQuantizeLinear", b"QuantizeLinear")
]


def precision_of(model: InputPath | bytes) -> str:
    """Return "int8" if any part of an ONNX model computes in 8 bits, and else "float32"."""
    content = model if isinstance(model, bytes) else model.read_bytes()
    return "int8" if any(kind in content for kind in _IN_8_BITS) else "float32"


def onnx_function(
    model: InputPath | bytes, cores: int, window: int | None = None, any_size: bool = False
) -> Callable[..., list[np.ndarray]]:
    """Return what maps the inputs to the outputs. With `any_size`, `window` is the largest side."""
    onnxruntime = load_runtime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = cores
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # For sizes that it does not know ahead, its plan takes more memory than no plan.
    options.enable_mem_pattern = not any_size
    if window and not any_size:
        # Known sizes let it fold the shape arithmetic and choose blocked layouts.
        for name, size in (("batch", 1), ("height", window), ("width", window)):
            options.add_free_dimension_override_by_name(name, size)
    try:
        source = model if isinstance(model, bytes) else str(native_path(model))
        session = onnxruntime.InferenceSession(source, options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors have no common base
        what = model if isinstance(model, InputPath) else "the network"
        raise InputError(f"{what}: ONNX Runtime cannot load it ({first_line(error)})") from None
    names = [own.name for own in session.get_inputs()]

    def run(*inputs: np.ndarray) -> list[np.ndarray]:
        try:
            return session.run(None, dict(zip(names, inputs, strict=True)))
        except Exception as error:
            if "alloc" in str(error).lower():
                raise MemoryError from error
            raise

    return run


def onnx_session(
    model: InputPath | bytes, cores: int, window: int | None, any_size: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """Return what gives all outputs of a model with one input side by side."""
    function = onnx_function(model, cores, window, any_size)

    def run(x: np.ndarray) -> np.ndarray:
        outputs = function(x)
        return np.concatenate(outputs, -1) if len(outputs) > 1 else outputs[0]

    return run
