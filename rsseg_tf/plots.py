"""Pictures of scenes, maps and runs. Each function returns a Matplotlib figure."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.datasets.previews import image_preview, scene_views
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.errors import InputError, unknown
from rsseg_tf.raster import previews
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.outputs import StrPath, atomic
from rsseg_tf.support.remote.remote_file import as_source

LEGEND_CLASSES = 30


def panels(
    pictures: Mapping[str, np.ndarray], table: ClassTable | None, columns: int = 4
) -> Figure:
    """Lay out titled RGB pictures over a legend of the classes."""
    columns = min(columns, len(pictures))
    rows = -(-len(pictures) // columns)
    side = 4.2 if columns <= 4 else 2.6
    figure = Figure((max(5.0, side * columns), side * rows + 0.8), layout="constrained")
    for index, (title, picture) in enumerate(pictures.items(), 1):
        axes = figure.add_subplot(rows, columns, index, xticks=[], yticks=[])
        axes.imshow(picture, interpolation="antialiased")
        axes.set_title(title, parse_math=False, fontsize=11)
    if table is not None:
        colours = np.array(table.palette[:LEGEND_CLASSES]) / 255
        handles = [Patch(facecolor=colour, edgecolor="0.3") for colour in colours]
        legend = figure.legend(
            handles,
            ["."] * len(handles),
            loc="outside lower center",
            ncols=3 * min(columns, 2),
            frameon=False,
        )
        # Set afterwards: Matplotlib hides labels that start with _ and typesets those with $.
        for text, name in zip(legend.get_texts(), table.names, strict=False):
            text.set(text=name, parse_math=False, fontfamily=_families(name))
    return figure


def _families(text: str) -> list[str]:
    """Return Matplotlib's own font, and for other scripts any installed one that is broad."""
    from matplotlib import font_manager

    if text.isascii():
        return ["DejaVu Sans"]
    broad = ("Noto Sans CJK", "Arial Unicode", "Microsoft YaHei", "PingFang", "Hiragino Sans")
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *sorted(name for name in installed if name.startswith(broad))]


def plot_scene(
    dataset: StrPath | Dataset, scene_id: str, prediction: StrPath | None = None
) -> Figure:
    """Show a scene's image and truth, and with `prediction`, a map file, that and its errors."""
    data = load_dataset(dataset)
    if scene_id not in data.scenes:
        raise InputError(f"{data.path}: {unknown('scene', scene_id, data.scenes)}")
    scene, map_path = data.scenes[scene_id], as_source(prediction) if prediction else None
    views, _ = scene_views(scene, dataset_view(data), data.table, map_path)
    return panels(views, data.table)


def plot_map(map_file: StrPath, image: StrPath | None = None) -> Figure:
    """Show a map from `predict`, beside its image if that is given."""
    pictures = {}
    with ExitStack() as stack:
        source = MapReader(stack, as_source(map_file), None)
        labels, table = previews.decimated(source.read, source.grid.box), source.table
        if image:
            pictures["image"] = image_preview(SceneReader(stack, Scene("", (as_source(image),))))
    return panels(pictures | {"map": previews.colourise(labels, table)}, table)


def plot_history(run: StrPath) -> Figure:
    """Show a run's loss, validation scores and learning rate."""
    import pandas as pd

    path = as_source(run) / "history.csv"
    if not path.is_file():
        raise InputError(f"{path}: no such file; give a run folder")
    history = pd.read_csv(path, index_col="step")
    figure = Figure((12, 3.4), layout="constrained")
    groups: Mapping[str, Sequence[str]] = {
        "training loss": ["loss"],
        "validation": ["val_overall_accuracy", "val_mean_iou", "val_point_f1"],
        "learning rate": ["lr"],
    }
    for axes, (title, columns) in zip(
        figure.subplots(1, 3, sharex=True), groups.items(), strict=True
    ):
        filled = [own for own in columns if own in history and history[own].notna().any()]
        for column in filled:
            values = history[column].dropna()
            label = column.removeprefix("val_").replace("_", " ").replace("iou", "IoU")
            label = label.replace("f1", "F1")
            axes.plot(values, marker="o" if len(values) < 30 else None, markersize=4, label=label)
        axes.set(title=title, xlabel="step")
        axes.grid(alpha=0.3)
        if len(columns) > 1:
            axes.legend(handles=axes.lines, title=None if filled else "no val split")
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the name's extension gives."""
    with atomic(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, format=path.suffix[1:] or "png", dpi=100)


def save_curves(run: Path) -> None:
    """Write `plot_history` to curves.png in the run folder."""
    save_figure(plot_history(run), run / "curves.png")
