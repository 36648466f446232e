"""A dataset file, resolved to scenes and splits."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache

from rsseg_tf.datasets import patterns
from rsseg_tf.datasets.schema import FORMAT, DatasetFile, LabelEntry, SceneEntry
from rsseg_tf.datasets.upgrade import upgraded_dataset
from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.scene import (
    HEIGHTS,
    Area,
    Label,
    LabelStack,
    Scene,
    VectorLabel,
    label_files,
    layers_of,
)
from rsseg_tf.support.config import read_yaml, validate
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding, FindingLog, keeping_findings
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import InputPath, as_source, pure_path
from rsseg_tf.vector.shapes.layers import holds_shapes

Splits = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Dataset:
    """The content of a dataset file: its bands, classes, scenes by id, and splits."""

    path: InputPath
    bands: tuple[str, ...]
    table: ClassTable
    scenes: dict[str, Scene]
    splits: Splits
    split_sets: dict[str, Splits] = field(default_factory=dict)
    name: str | None = None
    notes: tuple[str, ...] = ()
    format: int = FORMAT
    silence: tuple[str, ...] = ()  # the codes of findings
    bands_by_position: bool = False  # where the band names in an image do not serve
    as_published: bool = False  # a paper's splits, which keep any ground that they share

    @property
    def files(self) -> list[InputPath]:
        """The dataset file, and those of all its scenes."""
        return [self.path, *(file for scene in self.scenes.values() for file in scene.files)]

    def split(self, name: str, labelled: bool = False) -> list[Scene]:
        """Return the scenes of a split; "all" is every scene."""
        known = {"all": tuple(self.scenes)} | self.splits
        if name not in known:
            raise InputError(
                f"{self.path}: has no split '{name}'; its `splits` are {listing(self.splits)}"
            )
        scenes = [self.scenes[scene_id] for scene_id in known[name]]
        if not scenes:
            raise InputError(f"{self.path}: split '{name}' has no scenes")
        if labelled and (bare := [scene.id for scene in scenes if scene.label is None]):
            raise InputError(
                f"{self.path}: split '{name}' has scenes without a label: {listing(bare)}"
            )
        return scenes

    def with_splits(self, name: str | None) -> "Dataset":
        """Return the dataset divided as one of its `split_sets` says."""
        if name is None:
            return self
        if name not in self.split_sets:
            raise InputError(f"{self.path}: {unknown('split set', name, self.split_sets)}")
        return replace(self, splits=self.split_sets[name])


def heights_of(scenes: Sequence[Scene]) -> list[str]:
    """Return the kinds of height that any of the scenes has."""
    return [kind for kind in HEIGHTS if any(getattr(scene, kind) for scene in scenes)]


def is_dataset(source: object) -> bool:
    if isinstance(source, str | InputPath):
        return as_source(source).suffix.lower() in (".yaml", ".yml")
    return isinstance(source, Dataset)


def load_dataset(source: StrPath | Dataset, split_set: str | None = None) -> Dataset:
    """Read a dataset file. Its rasters are not opened yet."""
    if isinstance(source, Dataset):
        return source.with_splits(split_set)
    path = as_source(source)
    if path.is_dir() or (not is_dataset(path) and (path / "dataset.yaml").is_file()):
        path /= "dataset.yaml"
    spec = validate(DatasetFile, upgraded_dataset(read_yaml(path), path), path)
    FindingLog().silence(spec.silence, f"{path}: silence")
    with keeping_findings(spec.silence):
        return _resolved(spec, path).with_splits(split_set)


def _resolved(spec: DatasetFile, path: InputPath) -> Dataset:
    table_keys = {key: getattr(spec, key) for key in ClassTable.model_fields}
    table = validate(ClassTable, table_keys, path)
    scenes: dict[str, Scene] = {}
    unlabelled: list[str] = []
    is_vector = cache(holds_shapes)
    divisions = [spec.splits, *spec.split_sets.values()]
    named = [*spec.exclude, *(i for splits in divisions for ids in splits.values() for i in ids)]
    for entry in spec.scenes:
        found = list(_expand(entry, path, is_vector, named))
        unlabelled += _without_files(entry, found, table, path)
        for scene in found:
            if scene.id in scenes:
                raise InputError(
                    f"{path}: {scenes[scene.id].image[0]} and {scene.image[0]} both have the id "
                    f"'{scene.id}'; give one entry an `id:`, which may hold its {{name}} parts"
                )
            scenes[scene.id] = scene
    scenes = {scene.id: scene for scene in with_shared_labels(scenes.values())}
    excluded = set(_select(list(scenes), spec.exclude, f"{path}: exclude"))
    if left := [scene_id for scene_id in unlabelled if scene_id not in excluded]:
        remark = (
            f"{len(left)} image(s) without a label file, left out: {listing(left)}. If they have "
            "no object, put `missing_is_empty: true` on the label"
        )
        note(Finding("unused-input", remark, file=path))
        excluded.update(left)

    def divide(splits: Mapping[str, tuple[str, ...]], where: str) -> Splits:
        chosen = {}
        for name, wanted in splits.items():
            ids = _select(list(scenes), wanted, f"{path}: {where}.{name}")
            chosen[name] = tuple(scene_id for scene_id in ids if scene_id not in excluded)
        _check_disjoint(chosen, scenes, path)
        return chosen

    return Dataset(
        path=path,
        bands=spec.bands,
        table=table,
        scenes={key: scene for key, scene in scenes.items() if key not in excluded},
        splits=divide(spec.splits or {"train": ("*",)}, "splits"),
        split_sets={key: divide(value, key) for key, value in spec.split_sets.items()},
        name=spec.name,
        notes=spec.notes,
        silence=spec.silence,
        bands_by_position=spec.bands_by_position,
    )


def _expand(
    entry: SceneEntry, file: InputPath, is_vector: Callable[[InputPath], bool], named: Sequence[str]
) -> Iterator[Scene]:
    """`named` are the ids that the splits name."""
    root, first = file.absolute().parent, entry.image[0]
    found = patterns.matches(root, first, named) if patterns.placeholders(first) else [{}]
    if not found:
        raise InputError(f"{file}: no file matches '{first}'; looked from {root}")
    for values in found:

        def locate(pattern: str, values: dict[str, str] = values) -> InputPath:
            if stray := patterns.placeholders(pattern) - set(values):
                raise InputError(
                    f"{file}: '{pattern}' has {{{stray.pop()}}}, but '{first}' has not"
                )
            return patterns.resolve(root, pattern, values)

        images = tuple(map(locate, entry.image))
        scene_id = patterns.fill(entry.id or "", values) or "_".join(values.values())
        scene_id = patterns.as_id(patterns.composed(scene_id or images[0].stem))
        if set(scene_id) & {"/", os.sep, "\0"} or not scene_id.strip("."):
            raise InputError(f"{file}: the id '{scene_id}' must be usable as a file name")
        label, eroded = (
            stacked([_label(e, locate(e.path), images[0], file, is_vector) for e in entries])
            for entries in (entry.label, entry.eroded_label)
        )
        dsm, ndsm = (locate(path) if path else None for path in (entry.dsm, entry.ndsm))
        areas = []
        if area := entry.area:
            areas.append(Area(locate(area.path) if area.path else None, area.layer, area.box))
        yield Scene(
            scene_id, images, label, eroded, dsm, ndsm, tuple(areas), entry.blocks,
            entry.bands or None, entry.pixel_size, entry.drawn_on, None, entry.keep_border,
        )  # fmt: skip


def _without_files(
    entry: SceneEntry, scenes: Sequence[Scene], table: ClassTable, file: InputPath
) -> list[str]:
    """Return the ids of a pattern's scenes that lack a file of points, and so are left out."""
    ids = []
    for number, label in enumerate(entry.label):
        if patterns.placeholders(label.path) and (table.point_indices or label.missing_is_empty):
            lacking = [s.id for s in scenes if not label_files(s.label)[number].exists()]
            if len(lacking) == len(scenes):
                raise InputError(f"{file}: no image has a file '{label.path}'; correct that path")
            ids += [] if label.missing_is_empty else lacking
    return list(dict.fromkeys(ids))


def stacked(layers: Sequence[InputPath | VectorLabel]) -> Label | None:
    return LabelStack(tuple(layers)) if len(layers) > 1 else next(iter(layers), None)


def _label(
    entry: LabelEntry,
    path: InputPath,
    image: InputPath,
    file: InputPath,
    is_vector: Callable[[InputPath], bool],
) -> InputPath | VectorLabel:
    options = entry.model_dump(exclude={"path", "instances"}, exclude_none=True)
    could_be_mask = entry.burn and set(options) <= {"burn", "background"}
    if could_be_mask and path.exists() and not is_vector(path):
        return VectorLabel(path, **options, mask="instances" if entry.instances else "binary")
    if is_vector(path) or (options and not path.exists()):
        if path.suffix.lower() in (".json", ".xml") or entry.image_field:
            options.setdefault("image", pure_path(image).as_posix())
        return VectorLabel(path, **options)
    if options:
        raise InputError(f"{file}: {listing(options)} apply to polygons, but {path} is a raster")
    return path


def with_shared_labels(scenes: Collection[Scene]) -> list[Scene]:
    """Tell each vector label which images use its file."""
    users: dict[InputPath, dict[InputPath, None]] = defaultdict(dict)
    for scene in scenes:
        for layer in layers_of(scene.label):
            if isinstance(layer, VectorLabel):
                users[layer.path][scene.image[0]] = None
    images = {path: tuple(found) for path, found in users.items()}

    def shared(layer: InputPath | VectorLabel) -> InputPath | VectorLabel:
        return layer if isinstance(layer, InputPath) else replace(layer, used_by=images[layer.path])

    return [replace(s, label=stacked([shared(own) for own in layers_of(s.label)])) for s in scenes]


def _select(ids: list[str], wanted: Sequence[str], where: str) -> list[str]:
    chosen, known = [], set(ids)
    for pattern in map(patterns.composed, wanted):
        hits = [pattern] if pattern in known else [i for i in ids if fnmatchcase(i, pattern)]
        if not hits:
            raise InputError(f"{where}: '{pattern}' matches no scene; the ids are {listing(ids)}")
        chosen += hits
    return list(dict.fromkeys(chosen))


def _check_disjoint(splits: Splits, scenes: Mapping[str, Scene], file: InputPath) -> None:
    """Refuse an image in two splits. Whether its parts meet shows only once it is opened."""
    homes: dict[tuple[InputPath, ...], list[tuple[str, Scene]]] = defaultdict(list)
    for name, ids in splits.items():
        for scene in (scenes[scene_id] for scene_id in ids):
            for home, other in homes[scene.image]:
                parts = all(each.areas or each.blocks for each in (scene, other))
                if home != name and (scene is other or not parts):
                    raise InputError(
                        f"{file}: scene '{scene.id}' is in both '{home}' and '{name}'; an image "
                        "may be in one split only, unless `area` or `blocks` divide it"
                    )
            homes[scene.image].append((name, scene))
