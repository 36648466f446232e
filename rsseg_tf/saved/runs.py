"""What all run folders have: a record, and a lock."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rsseg_tf.errors import InputError
from rsseg_tf.saved.metadata import TAUGHT, ModelMetadata
from rsseg_tf.saved.upgrade import RUN_FORMAT
from rsseg_tf.support.config import check_format
from rsseg_tf.support.outputs import sweep, write_text
from rsseg_tf.support.remote.remote_file import InputPath

TAUGHT_SAMPLES = "taught.gpkg"  # in a run of `teach`: the ground that its model has learnt from


def read_json(path: Path) -> dict[str, Any]:
    """Return a stored record, or nothing if it is missing or damaged and must be made again."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def read_record(run: InputPath) -> dict[str, Any]:
    """Return the content of a run's run.json."""
    path = run / "run.json"
    try:
        record = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{path}: missing or damaged, so this is not a run that can be read"
        ) from None
    check_format(record, RUN_FORMAT, path)
    return record


def write_record(run: Path, record: Mapping[str, Any]) -> None:
    write_text(run / "run.json", json.dumps(record, indent=2, ensure_ascii=False) + "\n")


@contextmanager
def locked(run: Path) -> Iterator[None]:
    """Hold the folder against a second process; the lock ends with this one."""
    try:
        run.mkdir(parents=True, exist_ok=True)
        lock = FileLock(run / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{run}: another process is training this run; stop it, or choose another --out"
        ) from None
    except OSError as error:
        raise InputError(f"{run}: cannot be written ({error.strerror})") from None
    with lock:
        sweep(run)
        yield


def samples_tag(model: InputPath, metadata: ModelMetadata, map_file: Path) -> dict[str, str]:
    """Return what leads from a taught model's map to its samples, for `evaluate` to find."""
    file = model.with_name(TAUGHT_SAMPLES)
    if metadata.model == TAUGHT and isinstance(file, Path) and file.is_file():
        with suppress(ValueError):  # they are on different drives
            relative = os.path.relpath(file.resolve(), map_file.resolve().parent)
            return {"samples": Path(relative).as_posix()}
    return {}
