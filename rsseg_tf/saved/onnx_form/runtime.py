"""The one place that imports ONNX Runtime, which reads its telemetry setting as it loads."""

import os
from types import ModuleType

# Now, as tf2onnx may import it too.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def load_runtime() -> ModuleType:
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # on Windows, or if the calling program loaded it first
    return onnxruntime


def load_quantization() -> ModuleType:
    load_runtime()
    from onnxruntime import quantization

    return quantization
