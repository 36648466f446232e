"""python -m benchmarks.outlines DATASET: outlines from the prompts that true labels would give."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import shapely
from rasterio import features
from scipy.ndimage import zoom
from typer import Argument, Option

import rsseg_tf
from benchmarks.page import machine
from benchmarks.pretend_prompts import box_prompt, iou, one_more_click, spread_clicks
from benchmarks.sam_client import Peer, peer_sam
from benchmarks.timers import Rows, in_turns
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.reader import SceneReader, dataset_view
from rsseg_tf.outlining.masks import Mask
from rsseg_tf.outlining.network import SIDE, Sam
from rsseg_tf.outlining.outliner import Outliner
from rsseg_tf.outlining.prompts import Prompt
from rsseg_tf.outlining.windows import Window
from rsseg_tf.raster.scene import VectorLabel
from rsseg_tf.support.console import table, tracking
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image, repaired
from rsseg_tf.vector.shapes.layers import open_layer

LEAST_PIXELS = 100
NOTHING = shapely.Polygon()
PROMPTS = ("exact box", "rough box", "1 click", "3 clicks", "3 blind clicks")
Method = Callable[[Prompt], shapely.Geometry]


def true_objects(reader: SceneReader, dataset: Dataset, name: str) -> np.ndarray:
    """Return a vector label's shapes, or a mask's regions, that lie wholly within the scene."""
    grid, label = reader.native, reader.scene.label
    if isinstance(label, VectorLabel):
        layer = open_layer(label.path, label.layer)
        shapes = into_pixels(onto_image(layer.read().shapes, layer.crs, grid, label.path), grid)
    else:
        mask = reader.labels(dataset.table).read(grid.box) == dataset.table.names.index(name)
        regions = features.shapes(mask.astype(np.uint8), mask)
        shapes = np.array([shapely.geometry.shape(own) for own, _ in regions], object)
    shapes = repaired(shapes)
    is_whole = shapely.within(shapes, reader.region.outline.buffer(-1))
    return shapes[is_whole & (shapely.area(shapes) >= LEAST_PIXELS)]


def scores(method: Method, truth: shapely.Geometry, seed: tuple[int, int]) -> list[float]:
    """Each method gets the same prompts, but for the two clicks that correct its own outline."""
    rng = np.random.default_rng(seed)
    exact, rough, blind = (
        box_prompt(truth, None),
        box_prompt(truth, rng),
        spread_clicks(truth, 3, rng),
    )
    clicks, outlines = Prompt(), [NOTHING]
    for _ in range(3):
        outlines.append(method(clicks := one_more_click(clicks, truth, outlines[-1], rng)))
    found = method(exact), method(rough), outlines[1], outlines[3], method(blind)
    return [iou(truth, own) for own in found]


def ours(outliner: Outliner, prompt: Prompt) -> shapely.Geometry:
    return found.polygon if (found := outliner.outline(prompt)) else NOTHING


def theirs(
    peer: Peer, outliner: Outliner, embedded: set[Window], truth: shapely.Geometry, prompt: Prompt
) -> shapely.Geometry:
    """It sees our first window, or one that holds the object if that does not, and we trace."""
    window = outliner.first_window(prompt)
    while window.margin(truth.bounds) < 0:
        window = outliner.window_for(truth.bounds, window.level + 1)
    if window not in embedded:
        peer("embed", tuple(window.bounds), outliner.pyramid.read(window)[0])
        embedded.add(window)
    points, labels = prompt.labelled()
    logits = peer("best_mask", tuple(window.bounds), window.to_window(points) / SIDE, labels)
    logits = zoom(logits, SIDE / 4 / len(logits), order=1, grid_mode=True, mode="nearest")
    mask = Mask.of(window, 0, 0, logits)
    return (mask and outliner.polygon(mask, prompt._replace(box=None))) or NOTHING


def accuracy(
    scenes: Iterator[tuple[str, Outliner, np.ndarray]], peer: Peer | None, seeds: int
) -> Rows:
    found = defaultdict[tuple[str, str], list[list[list[float]]]](list)
    for place, outliner, truths in scenes:
        embedded = set[Window]()
        with tracking(
            place, sorted(truths, key=lambda own: outliner.window_for(own.bounds))
        ) as each:
            for number, truth in enumerate(each):
                methods: dict[str, Method] = {"ours": partial(ours, outliner)}
                if peer:
                    methods["transformers"] = partial(theirs, peer, outliner, embedded, truth)
                for name, method in methods.items():
                    own = [scores(method, truth, (seed, number)) for seed in range(seeds)]
                    for group in (place, "all"):
                        found[group, name].append(own)
    rows: Rows = [("Place", "Outliner", "Objects", *PROMPTS)]
    for (place, name), values in sorted(found.items(), key=lambda item: item[0][0] == "all"):
        by_seed = np.mean(values, 0)
        cells = (f"{own.mean():.3f} ± {own.std():.3f}" for own in by_seed.T)
        rows.append((place, name, str(len(values)), *cells))
    return rows


def speed(outliner: Outliner, truth: shapely.Geometry, peer: Peer | None) -> Rows:
    box, clicks = box_prompt(truth, None), spread_clicks(truth, 3, np.random.default_rng(0))
    colours, _ = outliner.pyramid.read(window := outliner.first_window(box))
    grid = window.to_image(np.indices((8, 8)).reshape(2, -1).T * 64.0 + 32)
    works: dict[str, Callable[[], object]] = {
        f"Encoder in {own}": partial(Sam(precision=own).embed, colours)
        for own in ("int8", "float32")
    }
    if peer:
        works["Encoder of transformers"] = partial(peer, "embed", 0, colours)
    works["Outline from a box, once embedded"] = partial(outliner.outline, box)
    works["Outline from three clicks, once embedded"] = partial(outliner.outline, clicks)
    works["Masks for 64 clicks"] = partial(
        outliner.candidates, window, [Prompt(None, [own]) for own in grid]
    )
    seconds = {name: np.median(own[1:]) for name, own in in_turns(works, 8).items()}
    reference = seconds.get("Encoder of transformers")
    return [
        ("Work", "Seconds", "Times as fast as transformers"),
        *(
            (
                name,
                f"{own:.3f}",
                f"{reference / own:.2f}" if reference and "Encoder" in name else "",
            )
            for name, own in seconds.items()
        ),
    ]


def command(
    dataset: Annotated[Path, Argument(help="A dataset file, such as that of `drone_set`.")],
    split: Annotated[str, Option(help="Leave test until the settings are chosen.")] = "train",
    name: Annotated[
        str, Option("--class", help="Whose regions, if labels are masks.")
    ] = "building",
    seeds: int = 3,
    most: Annotated[int, Option(help="Objects that are drawn from each scene.")] = 50,
    precision: str = "auto",
    peer: Annotated[Path | None, Option(help="A Python with peer-requirements.txt.")] = None,
    peer_side: Annotated[int, Option(help="To which it enlarges a window, such as 1024.")] = SIDE,
    timing: Annotated[bool, Option("--speed", help="Measure the speed instead.")] = False,
) -> None:
    """Give the mean IoU for each kind of prompt, with its standard deviation over the seeds."""
    data, sam = rsseg_tf.load_dataset(dataset), Sam(precision=precision)
    view, rng = dataset_view(data), np.random.default_rng(0)

    def scenes() -> Iterator[tuple[str, Outliner, np.ndarray]]:
        for scene in data.split(split):
            with ExitStack() as opened:
                truths = true_objects(reader := SceneReader(opened, scene, view), data, name)
                if len(truths):
                    chosen = rng.choice(truths, min(most, len(truths)), replace=False)
                    yield scene.id, Outliner(opened, reader, sam), chosen

    with ExitStack() as stack:
        reference = stack.enter_context(peer_sam(peer, peer_side)) if peer else None
        if timing:
            print(machine())
            rows = next(speed(outliner, own[0], reference) for _, outliner, own in scenes())
        else:
            rows = accuracy(scenes(), reference, seeds)
    print(table(rows[0], rows[1:], left=2 - timing))


if __name__ == "__main__":
    run_script(command)
