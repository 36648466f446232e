"""Checkpoints: one file each, whole or not there, and checked when read."""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.errors import InputError, first_line
from rsseg_tf.support.config import check_format
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import atomic, sweep

FORMAT = 2  # SGD has the velocity of `MomentumSGD`, whatever the format of the run
KEPT = 2


@dataclass
class Progress:
    """What a run knows beside its variables."""

    step: int = 0
    seconds: float = 0.0
    losses: list[float] = field(default_factory=list)  # since the last row of the history
    history: list[dict[str, Any]] = field(default_factory=list)
    best_step: int | None = None
    best_mean_iou: float | None = None  # in which a class of points has its F1


@dataclass
class Checkpoint:
    progress: Progress
    variables: list[np.ndarray]
    best_weights: list[np.ndarray]
    format: int = FORMAT


def checkpoint_files(folder: Path) -> list[Path]:
    """Return the checkpoints in a folder, oldest first."""
    return sorted(p for p in folder.glob("step-*.npz") if re.fullmatch(r"step-\d+", p.stem))


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    header = {
        "format": FORMAT,
        "progress": asdict(checkpoint.progress),
        "variables": len(checkpoint.variables),
    }
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    target = folder / f"step-{checkpoint.progress.step:010d}.npz"
    with atomic(target) as draft, draft.open("wb") as file:
        np.savez(file, encoded, *checkpoint.variables, *checkpoint.best_weights)
    files = checkpoint_files(folder)
    # A later file is a damaged one that this run fell back from.
    for old in set(files) - set(files[: files.index(target) + 1][-KEPT:]):
        old.unlink()
    sweep(folder)


def newest_checkpoint(folder: Path) -> Checkpoint | None:
    """Return the newest checkpoint that reads back whole, or None if there never was one."""
    files = checkpoint_files(folder)
    for path in reversed(files):
        try:
            with np.load(path, allow_pickle=False) as archive:  # the zip holds a CRC of each array
                encoded, *arrays = (archive[f"arr_{i}"] for i in range(len(archive.files)))
            header = json.loads(encoded.tobytes())
        except Exception as error:  # damage surfaces in zipfile, zlib, tokenize or NumPy
            note(f"{path}: damaged ({first_line(error)}); trying the checkpoint before it")
            continue
        check_format(header, FORMAT, path)
        count, progress = header["variables"], Progress(**header["progress"])
        return Checkpoint(progress, arrays[:count], arrays[count:], header["format"])
    if files:
        raise InputError(f"{folder}: every checkpoint is damaged; pass --overwrite to start again")
    return None
