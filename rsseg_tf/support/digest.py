"""A hash of data that does not depend on the names of classes or the order of their fields."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping, Set
from enum import Enum
from typing import Any

import numpy as np
from pydantic import BaseModel


def digest_of(*parts: object) -> str:
    """Return the SHA-256, in hex, of `parts` as canonical JSON.

    A model, a dataclass or a named tuple counts as the mapping of its fields, and a path as its
    text. Any other kind of object is a TypeError.
    """
    return hashlib.sha256(_canonical(parts).encode()).hexdigest()


def _canonical(value: object) -> str:
    return json.dumps(_plain(value), sort_keys=True, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else np.ascontiguousarray(value).tobytes()
        return {"dtype": value.dtype.str, "shape": value.shape, "content": _plain(content)}
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, Enum):
        return _plain(value.value)
    if isinstance(value, bytes):
        return {"sha256": hashlib.sha256(value).hexdigest()}
    if isinstance(value, os.PathLike):
        return str(value)  # `os.fspath` would fetch a remote file
    if (fields := _fields(value)) is not None:
        return {_canonical(key): _plain(item) for key, item in fields.items()}
    if isinstance(value, Set):
        return sorted(map(_canonical, value))
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _fields(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, BaseModel):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    return value if isinstance(value, Mapping) else None
