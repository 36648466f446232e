"""`prepare`: from an ISPRS download, as it comes, to a dataset file."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rsseg_tf.datasets.ndsm import ndsm_reader
from rsseg_tf.datasets.schema import FORMAT
from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.isprs.archives import ArchiveTree, Member
from rsseg_tf.isprs.benchmarks import BENCHMARKS, IsprsBenchmark, Splits
from rsseg_tf.raster.classes import ISPRS
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.reader import RasterLabels
from rsseg_tf.raster.plain_geotiff import write_raster, written_before
from rsseg_tf.raster.reading.heights import HeightReader
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.support.config import dump_yaml
from rsseg_tf.support.console import note, progress
from rsseg_tf.support.outputs import StrPath, as_path, check_folder, publish_folder, scratch_beside
from rsseg_tf.support.remote.remote_file import as_source

RGB, IRRG = ("red", "green", "blue"), ("nir", "red", "green")
BANDS = {"rgbir": (*RGB, "nir"), "rgb": RGB, "irrg": IRRG}
# Label colours are corners of the RGB cube, so the nearest corner is never in doubt.
NEAREST = ISPRS.model_copy(update={"color_tolerance": 200.0})
NEEDED_BY = {
    "label": "every recipe needs them, to train or to score",
    "eroded_label": "scores on eroded labels then use a disc of radius 3 px",
    "dsm": "the fsn recipe needs it",
    "ndsm": "the aspp_decoder, dual_path and fsn recipes need it",
    "nir": "the aspp_decoder, dual_path and fsn recipes need it",
    "blue": "the aspp_decoder, dual_path and subpixel_spp recipes need it",
}


def prepare(benchmark: str, download: StrPath, out: StrPath, *, overwrite: bool = False) -> Path:
    """Turn the "potsdam" or "vaihingen" download into clean GeoTIFFs and `out`/dataset.yaml.

    `download` is an archive, or a folder with the archives, or with their content in any layout.
    """
    if benchmark not in BENCHMARKS:
        raise InputError(unknown("benchmark", benchmark, BENCHMARKS))
    spec, source, target = BENCHMARKS[benchmark], as_source(download), as_path(out)
    kinds = ["image", "label", "eroded_label", "dsm", "ndsm"]
    check_folder(
        target, ["dataset.yaml", *kinds], [source] if isinstance(source, Path) else [], overwrite
    )
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_beside(target / "dataset"))
        writer = _TileWriter(spec, ArchiveTree(stack, source, scratch), scratch / "made")
        if not any(map(writer.has_image, spec.ids)):
            raise InputError(
                f"{source}: holds no {benchmark.title()} image, such as {spec.example_image}"
            )
        scenes = []
        with progress("preparing", len(spec.ids)) as advance:
            for tile in spec.ids:
                with TemporaryDirectory(dir=scratch) as unpacked:
                    scenes += writer.scene(tile, Path(unpacked))
                advance(status=tile)
        if not scenes:
            raise InputError(f"{source}: holds labels, but no {benchmark.title()} image")
        notes = writer.notes + _missing(spec, scenes, writer.bands)

        def present(splits: Splits) -> Splits:
            ids = {scene["id"] for scene in scenes}
            return {name: [i for i in members if i in ids] for name, members in splits.items()}

        content = {
            "format": FORMAT, "name": benchmark, "notes": notes, "bands": list(writer.bands),
            "classes": "isprs", "scenes": scenes, "exclude": [], "splits": present(spec.official),
            "split_sets": {"official": present(spec.official), "fsn": present(spec.fsn)},
        }  # fmt: skip
        (scratch / "made" / "dataset.yaml").write_text(dump_yaml(content), encoding="utf-8")
        tiles = "|".join(tile for each in BENCHMARKS.values() for tile in each.ids)
        earlier = written_before((target / kind for kind in kinds), tiles)
        publish_folder(scratch / "made", target, "dataset.yaml", earlier)
    for line in notes:
        note(line)
    return target / "dataset.yaml"


def _missing(
    spec: IsprsBenchmark, scenes: list[dict[str, str]], bands: tuple[str, ...]
) -> list[str]:
    lines = []
    if absent := [i for i in spec.ids if i not in {scene["id"] for scene in scenes}]:
        lines.append(f"missing: the image of {listing(absent)}; the papers' splits are incomplete")
    for kind, consequence in NEEDED_BY.items():
        if kind in ("nir", "blue"):
            if kind not in bands and "rgbir" in spec.names:
                lines.append(f"missing: the {kind} band (4_Ortho_RGBIR.zip); {consequence}")
        elif lacking := [scene["id"] for scene in scenes if kind not in scene]:
            lines.append(f"missing: the {kind} of {listing(lacking)}; {consequence}")
    return lines


class _TileWriter:
    """Writes one tile's files at a time."""

    def __init__(self, spec: IsprsBenchmark, download: ArchiveTree, folder: Path) -> None:
        self.spec, self.download, self.folder = spec, download, folder
        self.remarks: list[str] = []
        self.derived: list[str] = []
        self.files: dict[tuple[str, str], list[Member]] = defaultdict(list)
        # The participants' labels first: the complete set has a lossy copy of one.
        for member in sorted(
            download.members.values(), key=lambda m: "participants" not in str(m.place)
        ):
            if member.size and (key := spec.identify(member.place.name)):
                self.files[key].append(member)
        kinds = {kind for kind, _ in self.files}
        three_bands = [kind for kind in ("rgb", "irrg") if kind in kinds] or ["irrg"]
        self.sources = ["rgbir"] if "rgbir" in kinds else three_bands
        self.bands = BANDS["rgbir" if len(self.sources) > 1 else self.sources[0]]
        # A derived nDSM is in metres, and must not be mixed with supplied ones of unknown unit.
        self.derives = spec.metres_per_ndsm_level is not None or "ndsm" not in kinds

    @property
    def notes(self) -> list[str]:
        derived = f"the nDSM is derived from the DSM, not supplied, for {len(self.derived)} tile(s)"
        return [*self.remarks, derived] if self.derived else self.remarks

    def has_image(self, tile: str) -> bool:
        return any((kind, tile) in self.files for kind in (*BANDS, "irrg_or_label"))

    def scene(self, tile: str, unpacked: Path) -> list[dict[str, str]]:
        def copies(*kinds: str) -> Iterator[Path]:
            members = (member for kind in kinds for member in self.files.get((kind, tile), ()))
            return filter(None, (self.download.fetch(member, unpacked) for member in members))

        # Vaihingen's images and labels share their names, so only their content tells them apart.
        unsorted = {path: _is_label(path) for path in copies("irrg_or_label")}
        images = [next(copies(kind), None) for kind in self.sources]
        images = [
            path or next((p for p, is_label in unsorted.items() if not is_label), None)
            for path in images
        ]
        if None in images:
            return []
        entry = {"id": tile}

        def place(kind: str) -> Path:
            entry[kind] = f"{kind}/{tile}.tif"
            return self.folder / entry[kind]

        with ExitStack() as stack:
            names = [band for kind in self.sources for band in BANDS[kind]]
            image = ImageReader(stack, list(filter(None, images)), [names])
            picks, grid = [names.index(band) for band in self.bands], image.grid
            write_raster(place("image"), grid, lambda box: image.read(box)[0][picks])
            # The files of a tile match pixel for pixel, whatever their georeferencing says.
            bare = Grid(grid.height, grid.width)
            truths = [*copies("label"), *(path for path, is_label in unsorted.items() if is_label)]
            for kind, paths in (("label", truths), ("eroded_label", list(copies("eroded_label")))):
                if paths:
                    self._write_label(paths, place(kind), grid, bare)
            if dsm := next(copies("dsm"), None):
                surface = HeightReader(stack, dsm, bare)
                write_raster(place("dsm"), grid, surface.read)
            if ndsm := next(copies("ndsm", "other_ndsm"), None):
                levels, unit = HeightReader(stack, ndsm, bare), self.spec.metres_per_ndsm_level or 1
                write_raster(place("ndsm"), grid, lambda box: levels.read(box) * unit)
            elif dsm and self.derives:
                write_raster(
                    place("ndsm"), grid, ndsm_reader(surface.read, grid.box, self.spec.pixel_size)
                )
                self.derived.append(tile)
        return [entry]

    def _write_label(self, copies: list[Path], target: Path, grid: Grid, bare: Grid) -> None:
        """Write the first copy whose colours are exact, else the first by its nearest colours."""
        for attempt, path in enumerate([*copies, copies[0]] if len(copies) > 1 else copies):
            with ExitStack() as stack:
                labels = RasterLabels(stack, path, NEAREST, bare)
                write_raster(target, grid, labels.read, ISPRS)
                if labels.is_clean:
                    return
                if len(copies) == 1 or attempt == len(copies):
                    labels.verdict()
                    self.remarks.append(
                        f"{path.name}: {labels.inexact_pixels:,} px are not an exact class colour, "
                        "and were given the nearest"
                    )


def _is_label(path: Path) -> bool:
    with ExitStack() as stack:
        image = ImageReader(stack, [path])
        row = image.grid.height // 2
        data = image.read(Box(row - 128, 0, row + 128, image.grid.width).clipped(image.grid.box))[0]
    return bool(np.mean(((data < 40) | (data > 215)).all(0)) > 0.95)
