"""The split of Jiang and Li (4.1): tiles and mosaics of those tiles, shuffled together 6:2:2."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.datasets.slicing import tile_dataset, write_tiles
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.plain_geotiff import write_raster
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.console import tracking
from rsseg_tf.support.outputs import atomic
from rsseg_tf.training.data.augmentation import mosaic_cut
from rsseg_tf.training.recipe import Recipe

WARNING = (
    "WARNING: the paper's split leaks. It is drawn after tiles overlap and mosaics are made, so "
    "test pixels also occur in training, and these scores are too high."
)


def published_split(dataset: Dataset, recipe: Recipe, folder: Path) -> Dataset:
    """Return the dataset of tiles and mosaics in `folder`, writing it if it is not there."""
    if not folder.exists():
        with atomic(folder) as draft:
            _write(dataset, recipe, draft)
    return replace(load_dataset(folder / "dataset.yaml"), as_published=True)


def _write(dataset: Dataset, recipe: Recipe, folder: Path) -> None:
    rng, tiles = np.random.default_rng(0), list[dict[str, str]]()
    scenes = [
        replace(s, eroded_label=None, dsm=None, ndsm=None)
        for s in dataset.scenes.values()
        if s.label
    ]
    with tracking("slicing", scenes) as tracked:
        for scene in tracked:
            tiles += write_tiles(dataset, scene, folder, recipe.tile, recipe.sampling.overlap)
    mosaics = [f"mosaic_{number}" for number in range(len(tiles))]
    with tracking("making mosaics", mosaics) as tracked:
        for name in tracked:
            four = [tiles[index] for index in rng.choice(len(tiles), 4)]
            image, labels = _mosaic(rng, folder, four, recipe.augment.mosaic_beta)
            grid = Grid(*labels.shape[1:])
            write_raster(folder / "image" / f"{name}.tif", grid, image)
            write_raster(folder / "label" / f"{name}.tif", grid, labels, dataset.table)
    plain = [tile["id"] for tile in tiles]
    shuffled = rng.permutation(plain + mosaics).tolist()
    fifth = max(1, round(len(shuffled) / 5))
    held_out = {"val": shuffled[:fifth], "test": shuffled[fifth : 2 * fifth]}
    train = shuffled[2 * fifth :]
    content = tile_dataset(dataset, tiles) | {
        "splits": {"train": train, **held_out},
        "split_sets": {"without_mosaics": {"train": sorted(set(train) & set(plain)), **held_out}},
    }
    (folder / "dataset.yaml").write_text(dump_yaml(content), encoding="utf-8")


def _mosaic(
    rng: np.random.Generator, folder: Path, four: list[dict[str, str]], beta: float
) -> list[np.ndarray]:
    """Return the image and the labels of four random crops, stitched at one random point."""
    with ExitStack() as stack:
        pairs = [
            [stack.enter_context(open_raster(folder / t[k])).read() for k in ("image", "label")]
            for t in four
        ]
    side = min(min(labels.shape[1:]) for _, labels in pairs)
    row, column = mosaic_cut(rng, side, beta)
    sizes = [(h, w) for h in (row, side - row) for w in (column, side - column)]
    crops = []
    for pair, (height, width) in zip(pairs, sizes, strict=True):
        top, left = rng.integers(side - height + 1), rng.integers(side - width + 1)
        crops.append([array[:, top : top + height, left : left + width] for array in pair])
    return [np.block([[a, b], [c, d]]) for a, b, c, d in zip(*crops, strict=True)]
