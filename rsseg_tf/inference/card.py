"""The card inside a model file: all that is needed to feed the network and name its outputs."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from rsseg_tf import limits
from rsseg_tf.config import Section, check_format, validate
from rsseg_tf.errors import InputError, first_line
from rsseg_tf.outputs import StrPath, as_path
from rsseg_tf.raster.classes import ClassTable

FORMAT = 1
MODEL_FILE = "model.keras"


class Channel(Section):
    """An input channel: its statistics in training, and how it is normalised."""

    name: str
    mean: float
    std: float = Field(gt=0)
    low: float
    high: float
    # The network sees (value - offset) / scale.
    offset: float
    scale: float = Field(gt=0)

    @property
    def is_8_bit(self) -> bool:
        return self.low >= 0 and 2 < self.high <= 255


class PredictDefaults(Section):
    window: int | None = Field(default=None, ge=1, le=limits.WINDOW)  # the tile size, if not given
    overlap: float = Field(default=0.25, ge=0, le=0.95)
    tta: bool = False
    crf_engine: Literal["numba", "pydensecrf"] = "numba"


class Card(Section):
    format: int = FORMAT
    model: str
    model_options: dict[str, Any] = Field(default_factory=dict)
    rgb_channels: tuple[int, int, int] | None = None  # set if built for pretrained weights
    dataset_bands: tuple[str, ...]  # the bands of the training images, used or not
    bands: tuple[Channel, ...] = Field(min_length=1, max_length=limits.BANDS)
    heights: tuple[Channel, ...] = ()
    table: ClassTable
    tile: int = Field(ge=1, le=limits.WINDOW)
    stride: int = Field(ge=1)
    fixed_size: bool = False
    predict: PredictDefaults = PredictDefaults()

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.bands + self.heights

    @property
    def band_names(self) -> list[str]:
        return [band.name for band in self.bands]

    @property
    def height_names(self) -> list[str]:
        return [height.name for height in self.heights]

    @property
    def means(self) -> list[float]:
        return [channel.mean for channel in self.channels]


def parse_card(text: str | None, source: Path) -> Card:
    if text is None:
        raise InputError(
            f"{source}: has no band names, normalisation or class table; use a model from "
            "`rsseg-tf train`, or save yours with rsseg_tf.save_model"
        )
    try:
        data = dict(json.loads(text))
    except (ValueError, TypeError):
        raise InputError(f"{source}: its model card is damaged") from None
    check_format(data, FORMAT, source)
    return validate(Card, data, source)


def model_file(model: StrPath) -> Path:
    """Return the model file that a run folder or a file name stands for."""
    path = as_path(model)
    if path.is_dir():
        if (path / MODEL_FILE).is_file():
            return path / MODEL_FILE
        if (path / "run.json").is_file():
            best = path / "checkpoints" / "best.keras"
            so_far = f", or use {best}" if best.is_file() else ""
            raise InputError(
                f"{path}: this run is not finished; repeat its `train` command{so_far}"
            )
        raise InputError(f"{path}: not a run folder, as it has no {MODEL_FILE}")
    if not path.is_file():
        raise InputError(f"{path}: no such run folder or model file")
    if path.suffix not in (".keras", ".onnx"):
        raise InputError(f"{path}: expected a run folder, a .keras file or an .onnx file")
    return path


def _objects(node: Any) -> Iterator[dict[str, Any]]:
    """Yield every serialized object in a Keras config."""
    if isinstance(node, dict) and "class_name" in node:
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _objects(child)


def read_keras_card(path: Path) -> Card:
    """Read a .keras file's card without Keras, and refuse a file that could run code."""
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            if sum(sizes.values()) > limits.MODEL_BYTES or sizes["config.json"] > 32 << 20:
                raise InputError(f"{path}: unpacks to more than the limit for a model, 4 GiB")
            objects = list(_objects(json.loads(archive.read("config.json"))))
    except (zipfile.BadZipFile, KeyError, json.JSONDecodeError, OSError, RecursionError) as error:
        raise InputError(f"{path}: not a whole .keras file ({first_line(error)})") from None
    for entry in objects:
        kind, module = str(entry["class_name"]), str(entry.get("module") or "keras")
        if (
            kind in ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper")
            or module.split(".")[0] not in ("keras", "rsseg_tf")
            or "model.weights.npz" in sizes
        ):
            raise InputError(f"{path}: holds a {kind} that could run code, and is not loaded")
    cards = (e.get("config", {}).get("card") for e in objects if e["class_name"] == "Normalise")
    return parse_card(next(cards, None), path)
