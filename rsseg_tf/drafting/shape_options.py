"""What is known of label files of shapes before their classes are."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from rsseg_tf.drafting.point_files import PointFile
from rsseg_tf.support.remote.remote_file import InputPath


@dataclass(frozen=True)
class ShapeOptions:
    """What the user says about the label files."""

    field: str | None = None
    layer: str | None = None
    line_width: float | None = None
    encoding: str | None = None
    keeps_names: bool = False  # a single layer is then not called `object`
    # The files whose points are counted.
    points: Mapping[InputPath, PointFile] = dataclasses.field(default_factory=dict)
    missing_is_empty: bool = False
