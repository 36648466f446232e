"""python -m benchmarks.drone_set FOLDER: the drone set's dataset file, with its splits."""

from pathlib import Path
from typing import Annotated, Any

import rasterio
from typer import Argument, Option

from rsseg_tf.cli.shell import run_script
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.outputs import write_text

LEARNT, TESTED = ("zanzibar_1", "nepal_1", "nairobi_2"), ("zanzibar_2", "nepal_2", "nairobi_1")
# Settings are chosen on this one, which leaves a whole place out and scores no test block.
CHOOSING = {
    "train": ["zanzibar_1_west", "nairobi_2_west"],
    "val": ["zanzibar_1_east", "nairobi_2_east"],
    "test": ["nepal_1_*"],
}


def _scene(folder: Path, block: str) -> dict[str, Any]:
    shapes = folder / f"{block.split('_')[0]}.geojson"
    label = {"path": str(shapes), "burn": "building", "background": "other"}
    return {"id": block, "image": str(folder / f"{block}.tif"), "label": label}


def _west_and_east(folder: Path, block: str) -> list[dict[str, Any]]:
    with rasterio.open(folder / f"{block}.tif") as image:
        west, south, east, north = image.bounds
    cut = east - (east - west) / 4
    return [
        _scene(folder, block) | {"id": f"{block}_{name}", "blocks": [[left, south, right, north]]}
        for name, left, right in (("west", west, cut), ("east", cut, east))
    ]


def command(
    folder: Annotated[Path, Argument(help="Holds PLACE_1.tif, PLACE_2.tif and PLACE.geojson.")],
    out: Annotated[Path, Option(help="The file to write.")] = Path("drone.yaml"),
) -> None:
    """Test on one block of each place, and validate on the eastern quarter of the other."""
    scenes = [scene for block in LEARNT for scene in _west_and_east(folder.absolute(), block)]
    content = {
        "format": 4,
        "name": "drone",
        "bands": ["red", "green", "blue"],
        "classes": ["other", {"name": "building", "objects": True}],
        "scenes": scenes + [_scene(folder.absolute(), block) for block in TESTED],
        "splits": {"train": ["*_west"], "val": ["*_east"], "test": list(TESTED)},
        "split_sets": {"choosing": CHOOSING},
    }
    write_text(out, dump_yaml(content))


if __name__ == "__main__":
    run_script(command)
