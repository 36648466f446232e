"""The scores and pictures of an evaluation, as one self-contained HTML page."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from rsseg_tf.datasets.previews import scene_views
from rsseg_tf.datasets.view import View
from rsseg_tf.evaluation import tables
from rsseg_tf.raster.classes import ClassTable, to_hex
from rsseg_tf.raster.map_reader import Coding
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.outputs import write_text

PICTURED_SCENES = 24
SIDE = 640


def _embedded(name: str, picture: np.ndarray) -> str:
    kind, sink = "jpeg" if name == "image" else "png", io.BytesIO()
    Image.fromarray(picture).save(sink, kind)
    return f"data:image/{kind};base64,{base64.b64encode(sink.getvalue()).decode()}"


def write_report(
    out: Path,
    title: str,
    result: Mapping[str, Any],
    pairs: Sequence[tuple[Scene, Path]],
    view: View,
    table: ClassTable,
    coding: Coding,
) -> None:
    worst_first = sorted(
        pairs, key=lambda pair: result["scenes"][pair[0].id]["full"]["overall_accuracy"] or 0
    )
    pictures = {
        scene.id: {
            name: _embedded(name, picture)
            for name, picture in scene_views(scene, view, table, path, SIDE, coding).items()
        }
        for scene, path in worst_first[:PICTURED_SCENES]
    }
    confusion = np.array(result["full"]["confusion"])
    pages = Environment(
        loader=PackageLoader("rsseg_tf", "evaluation"), autoescape=True, undefined=StrictUndefined
    )
    page = pages.get_template("report.html").render(
        title=title,
        result=result,
        tables=tables,
        legend=list(zip(table.names, map(to_hex, table.palette), strict=True)),
        shares=(confusion / np.maximum(confusion.sum(1, keepdims=True), 1)).tolist(),
        pictures=pictures,
    )
    write_text(out, page)
