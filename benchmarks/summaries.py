"""Whether `summarize` holds up with ten times the pixels or zones. The data is synthetic."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
import pyogrio
import shapely
from affine import Affine
from rasterio.crs import CRS
from typer import Option

from benchmarks.timers import Rows, cost_of, program
from rsseg_tf.cli.shell import run_script
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import LON_LAT, Grid, reprojected
from rsseg_tf.raster.maps.writer import map_writer
from rsseg_tf.support.console import table

SIDE, ZONES, TREES = 5000, 2000, 20_000
UTM, WEST, NORTH, METRES = CRS.from_epsg(32633), 500_000, 5_800_000, 2500


def _map(file: Path, side: int, shift: float = 0) -> Path:
    """Write patches of five classes. Each map covers as much ground, `shift` of it further east."""
    size, names = METRES / side, ClassTable.from_names(list("abcde"))
    grid = Grid(side, side, Affine(size, 0, WEST + shift * METRES, 0, -size, NORTH), UTM)
    patches = np.random.default_rng(0).integers(0, 5, (side // 16 + 1,) * 2, np.uint8)
    if not file.exists():
        with ExitStack() as stack:
            writer = map_writer(stack, file, grid, names, {})
            for box in grid.box.strips():
                rows, columns = (np.arange(*ends) // 16 for ends in box.window)
                writer.write(box, patches[rows][:, columns])
            writer.publish()
    return file


def _shapes(file: Path, count: int, are_zones: bool = True) -> Path:
    """Write random points, or the cells around them, in longitude and latitude."""
    places = np.random.default_rng(count).random((count, 2))
    shapes = shapely.points(places[np.lexsort((places[:, 0], places[:, 1].round(1)))])
    if are_zones:
        cells = shapely.voronoi_polygons(shapely.multipoints(shapes), ordered=True)
        shapes = shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, 1, 1))
    shapes = shapely.transform(
        shapes, lambda xy: reprojected(xy * (METRES, -METRES) + (WEST, NORTH), UTM, LON_LAT)
    )
    file.unlink(missing_ok=True)
    kind = "Polygon" if are_zones else "Point"
    pyogrio.raw.write(file, shapely.to_wkb(shapes), [], [], geometry_type=kind, crs="EPSG:4326")
    return file


def summaries(folder: Path) -> Rows:
    folder.mkdir(parents=True, exist_ok=True)
    sides = SIDE, round(SIDE * 10**0.5)
    maps = [_map(folder / f"{side}.tif", side) for side in sides]
    shifted = [_map(folder / f"{side}-east.tif", side, 0.50007) for side in sides]
    few, *many = (_shapes(folder / f"{own}.gpkg", own) for own in (20, ZONES, 10 * ZONES))
    trees, out = _shapes(folder / "trees.gpkg", TREES, False), ("--overwrite", "--out")
    works: dict[str, list[tuple[object, ...]]] = {
        "Pixels, as a whole": [(own,) for own in maps],
        "Pixels, in 20 zones": [(own, "--zones", few) for own in maps],
        "Pixels, of two maps that overlap": list(zip(maps, shifted, strict=True)),
        "Zones, as CSV": [(maps[0], "--zones", own, *out, folder / "s.csv") for own in many],
        "Zones, with points, as a GeoPackage": [
            (maps[0], trees, "--zones", own, *out, folder / "s.gpkg") for own in many
        ],
    }
    rows: Rows = [("Ten times the", "Seconds", "Ten times", "Ratio", "MB", "Ten times", "Ratio")]
    for work, pair in works.items():
        small, large = (cost_of(program("summarize", *arguments)) for arguments in pair)
        times = (
            f"{own:.1f}" for own in (small.seconds, large.seconds, large.seconds / small.seconds)
        )
        less, more = small.megabytes, large.megabytes
        rows.append((work, *times, f"{less:.0f}", f"{more:.0f}", f"{more / less:.2f}"))
    return rows


def command(
    out: Annotated[Path, Option(help="For the maps and zones.")] = Path("runs/summaries"),
) -> None:
    """Measure how the time and memory of `summarize` grow. Run nothing else meanwhile."""
    header, *rows = summaries(out)
    print(table(header, rows))


if __name__ == "__main__":
    run_script(command)
