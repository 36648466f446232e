"""The data that a paper's rows run on, and what its tables must say about that data."""

import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from rsseg_tf.audit.scenes import split_of_scenes
from rsseg_tf.datasets.dataset import Dataset, load_dataset
from rsseg_tf.datasets.places import Place, overlapping_pairs
from rsseg_tf.datasets.synthetic import write_town
from rsseg_tf.errors import InputError, listing
from rsseg_tf.experiments.paper import Paper, Protocol
from rsseg_tf.experiments.published_split import WARNING, published_split
from rsseg_tf.experiments.scale import Scale
from rsseg_tf.isprs.benchmarks import BENCHMARKS
from rsseg_tf.raster.classes import ISPRS
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.raster.reading.image import ImageReader
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath, atomic
from rsseg_tf.training.recipe import Recipe

NOT_COMPARABLE = "These scores are not comparable with those that the paper reports."
# The bands and a scene's size; Vaihingen's is the average that Pan et al. give in 4.1.
_BANDS_AND_SIZES = {
    "potsdam": (("red", "green", "blue", "nir"), Box(0, 0, 6000, 6000)),
    "vaihingen": (("nir", "red", "green"), Box(0, 0, 2494, 2064)),
}


@dataclass(frozen=True)
class Benchmark:
    """A dataset to run rows on. Only with a `protocol` do the paper's scores stand beside ours."""

    name: str
    dataset: Dataset
    protocol: Protocol | None = None
    notes: tuple[str, ...] = ()
    smoke: bool = False
    published_split: bool = False
    scene_box: Box | None = None  # set where there are no files: the size of every scene
    scale: Scale | None = None  # set by a budget
    left_out: Mapping[str, str] = field(default_factory=dict)  # rows, each with the reason

    @property
    def folder_name(self) -> str:
        scale = f"-{self.scale.slug}" if self.scale else ""
        split = "-paper-split" if self.published_split else ""
        return self.name + split + scale

    def box_of(self, scene: Scene) -> Box:
        with ExitStack() as stack:
            return self.scene_box or ImageReader(stack, scene.image, [self.dataset.bands]).grid.box


def dataset_benchmark(path: StrPath) -> Benchmark:
    data = load_dataset(path)
    name = re.sub(r"[^\w-]+", "_", data.name or data.path.absolute().parent.name)
    mark = f"Run on {name}, not under the paper's protocol. {NOT_COMPARABLE}"
    return Benchmark(f"dataset-{name}", data, notes=(mark,))


def smoke_benchmark(folder: Path) -> Benchmark:
    if not (folder / "dataset.yaml").exists():
        with atomic(folder) as draft:
            write_town(draft, 128, train=2, test=2)
    mark = f"SMOKE TEST: synthetic data, small backbones, a few steps. {NOT_COMPARABLE}"
    return Benchmark("synthetic", load_dataset(folder), notes=(mark,), smoke=True)


def isprs_benchmarks(paper: Paper, folders: Mapping[str, Path]) -> list[Benchmark]:
    benchmarks = []
    for name, path in folders.items():
        data = load_dataset(path)
        if name not in paper.benchmarks:
            note(f"the paper has no table on {name}")
            continue
        if data.name != name:
            raise InputError(f"{data.path}: is not from `rsseg-tf prepare {name}`; use --dataset")
        protocol, spec = paper.benchmarks[name], BENCHMARKS[name]
        own = protocol.set.get("split_set")
        expected, found = spec.fsn if own else spec.official, data.with_splits(own).splits
        marks = tuple(f"Data: {line}." for line in data.notes if "derived" in line)
        if {k: set(v) for k, v in expected.items()} != {k: set(v) for k, v in found.items()}:
            marks += ("The splits are not the paper's: tiles are missing, excluded or moved.",)
        else:
            data = replace(data, as_published=True)
            marks += _leak_marks(data.with_splits(own))
        benchmarks.append(Benchmark(name, data, protocol, (*marks, *protocol.notes)))
    return benchmarks


def _leak_marks(dataset: Dataset) -> tuple[str, ...]:
    """The ISPRS tiles are no copies of each other, so their headers tell."""
    split_of, places = split_of_scenes(dataset.splits), []
    for scene_id in split_of:
        with suppress(InputError):  # which the row that needs the scene reports
            places.append(Place.of(dataset.scenes[scene_id]))
    pairs = [(places[a].scene.id, places[b].scene.id) for a, b in overlapping_pairs(places)]
    if named := [f"{a} and {b}" for a, b in pairs if split_of[a] != split_of[b]]:
        return (f"The published split leaks: the tiles {listing(named, 3)} overlap.",)
    return ()


def benchmarks_without_files(paper: Paper) -> list[Benchmark]:
    """Return the paper's benchmarks as they are known without their files, to count on."""
    benchmarks = []
    for name, protocol in paper.benchmarks.items():
        (bands, box), spec, file = _BANDS_AND_SIZES[name], BENCHMARKS[name], Path(name, "absent")
        sets = {
            key: {split: tuple(ids) for split, ids in splits.items()}
            for key, splits in (("official", spec.official), ("fsn", spec.fsn))
        }
        scenes = {i: Scene(i, (file,), label=file, dsm=file, ndsm=file) for i in spec.ids}
        data = Dataset(
            path=file, bands=bands, table=ISPRS, scenes=scenes, splits=sets["official"],
            split_sets=sets, name=name,
        )  # fmt: skip
        benchmarks.append(Benchmark(name, data, protocol, scene_box=box))
    return benchmarks


def on_published_split(benchmark: Benchmark, recipe: Recipe, out: Path) -> Benchmark:
    note(WARNING)
    tiles = published_split(
        benchmark.dataset, recipe, out / "tiles" / f"{benchmark.name}-{recipe.tile}"
    )
    superseded = benchmark.protocol.notes if benchmark.protocol else ()
    kept = [line for line in benchmark.notes if line not in superseded]
    return replace(benchmark, dataset=tiles, notes=(WARNING, *kept), published_split=True)
