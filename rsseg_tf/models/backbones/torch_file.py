"""Reading a state dictionary in PyTorch's first file format, without PyTorch and without its code.

The file is five pickles (a magic number, a version, the machine, the dictionary and the order of
the storages), and then each storage as its length and its raw values.
"""

import hashlib
import io
import pickle
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsseg_tf.errors import InputError


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


_ALLOWED = {
    ("collections", "OrderedDict"): OrderedDict,
    ("torch._utils", "_rebuild_tensor_v2"): lambda *given: _Tensor(*given[:4]),
    ("torch", "FloatStorage"): np.dtype("<f4"),
    ("torch", "LongStorage"): np.dtype("<i8"),
}


class _Unpickler(pickle.Unpickler):
    """Builds nothing but dictionaries and descriptions of tensors."""

    def __init__(self, file: io.BytesIO, types: dict[str, np.dtype]) -> None:
        super().__init__(file)
        self._types = types

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}")
        return _ALLOWED[module, name]

    def persistent_load(self, reference: tuple[Any, ...]) -> str:
        _, self._types[reference[2]], key = reference[:3]
        return str(key)


def read_state(path: Path, sha256: str) -> dict[str, np.ndarray]:
    """Return the arrays in a file by name. It is not parsed unless it has the hash `sha256`."""
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != sha256:
        raise InputError(f"{path}: is not the published file, as its SHA-256 differs")
    file, types = io.BytesIO(content), dict[str, np.dtype]()
    try:
        *_, tensors, order = (_Unpickler(file, types).load() for _ in range(5))
    except pickle.UnpicklingError as error:
        raise InputError(f"{path}: holds more than weights, and is not loaded ({error})") from None
    storages = {}
    for key in order:
        length = int.from_bytes(file.read(8), "little")
        storages[key] = np.frombuffer(file.read(length * types[key].itemsize), types[key])
    return {name: _values(tensor, storages[tensor.storage]) for name, tensor in tensors.items()}


def _values(tensor: _Tensor, storage: np.ndarray) -> np.ndarray:
    places = np.tensordot(np.array(tensor.strides, int), np.indices(tensor.shape), 1)
    return np.asarray(storage[tensor.offset + places])
