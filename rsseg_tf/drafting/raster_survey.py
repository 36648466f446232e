"""Finding the classes in label rasters that no dataset file describes yet."""

import csv
import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsseg_tf.datasets.reader import SceneReader
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, to_hex, to_rgb
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.labels.decoder import (
    MAX_TOLERANCE,
    SOLID_PIXELS,
    SURE_DISTANCE,
    count_keys,
    pack,
    solid_pixels,
    unpack,
)
from rsseg_tf.raster.labels.reader import LabelKeys
from rsseg_tf.raster.maps.writer import stored_table
from rsseg_tf.raster.reading.files import open_raster
from rsseg_tf.raster.scene import Scene, label_files
from rsseg_tf.support import limits
from rsseg_tf.support.console import advancing, note, progress, tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_text
from rsseg_tf.vector.shapes.layers import plain_text

Key = str | int  # a colour or a value
DraftClass = tuple[dict[str, Any], str]  # an entry of `classes`, and a remark on it
LayerOptions = dict[InputPath, list[dict[str, Any]]]  # by vector file, of each layer that is used
COMMON = 0.005  # the share of a file from which a colour is a class, even if it has no inside
THIN = 20  # pixels from which it is one, if it is no blend of the others
VOC_BORDER = "#E0E0C0"


@dataclass
class LabelSurvey:
    classes: list[DraftClass]
    options: LayerOptions = field(default_factory=dict)
    ignore: list[Key] = field(default_factory=list)
    background: str | None = "background"  # of the ground between shapes


@dataclass
class _Totals:
    classes: Counter[Key] = field(default_factory=Counter)
    tagged: Counter[Key] = field(default_factory=Counter)  # nodata, where the image has data
    in_files: set[frozenset[Key]] = field(default_factory=set)  # the classes that occur together
    solid: set[Key] = field(default_factory=set)  # those that have an inside
    edges: int = 0  # between neighbours in a row or a column that differ
    nodata_edges: int = 0

    def surrounds(self, key: Key) -> bool:
        """Whether a nodata value is the ground around the objects, as rasterising tools tag it.

        In a map of land cover, the classes border on each other more than on nodata.
        """
        is_common = 3 * self.tagged[key] > self.classes.total()
        return key == 0 and is_common and 2 * self.nodata_edges > self.edges


def survey_rasters(scenes: Sequence[Scene], samples: bool = False) -> LabelSurvey:
    """Find the colours or values that are classes, as opposed to blends along edges.

    With `samples`, the commonest is the ground that was not labelled.
    """
    files = [(scene, label) for scene in scenes for label in label_files(scene.label)]
    if own := _of_our_maps([label for _, label in files]):
        return own
    counts = _totals(files, by_index=False)
    totals, tagged = counts.classes, +counts.tagged
    ignore: list[Key] = [VOC_BORDER] if totals.pop(VOC_BORDER, 0) else []
    if ignore:
        remark = f"{VOC_BORDER} is ignored, as Pascal VOC draws borders in it; else make it a class"
        note(Finding("label-reading", remark, file=files[0][1]))
    if samples:
        if totals and max(totals.values()) > max(tagged.values(), default=0):
            ignore.append(totals.most_common(1)[0][0])
            del totals[ignore[-1]]
    elif background := [key for key in tagged if len(totals) < 2 or counts.surrounds(key)]:
        # A palette's nodata entry has no usable colour.
        totals = _totals(files, by_index=True).classes
        totals.update({key: tagged[key] for key in background})
        remark = (
            f"{background[0]} is tagged as nodata, but is taken for a class, the background; if "
            'it means "not labelled", move it to `ignore`'
        )
        note(Finding("label-reading", remark, file=files[0][1]))
    elif 0 in tagged:
        remark = "0 is tagged as nodata, and is ignored; if it is a class, add it to `classes`"
        note(Finding("label-reading", remark, file=files[0][1]))
    if set(totals) == {0, 1, 255} and not any({1, 255} <= own for own in counts.in_files):
        remark = "some masks mark their objects with 1 and others with 255, which is one class"
        note(Finding("label-reading", remark, file=files[0][1]))
        masks = {label: [{"burn": "object", "mask": "binary"}] for _, label in files}
        return LabelSurvey([({"name": "background"}, "0"), ({"name": "object"}, "not 0")], masks)
    if unsure := _no_classes(totals, counts.solid):
        remark = (
            f"these values seem to mark edges or unlabelled ground, and are ignored: "
            f"{listing(unsure)}. Move one that is a class from `ignore` to `classes`"
        )
        note(Finding("label-reading", remark, file=files[0][1]))
        totals = Counter({key: count for key, count in totals.items() if key not in unsure})
        ignore += unsure
    kept: list[str | int] = []
    lossy = any(label.suffix.lower() in (".jpg", ".jpeg") for _, label in files)
    for key, _ in totals.most_common(10 * limits.CLASSES):
        if not lossy or all(math.dist(_rgb(key), _rgb(other)) > MAX_TOLERANCE for other in kept):
            kept.append(key)
    if not 2 <= len(kept) <= limits.CLASSES:
        raise InputError(
            f"{files[0][1]} and the other labels hold {len(kept)} colour(s) or value(s), but a "
            f"class table has 2 to {limits.CLASSES}; are these the labels?"
        )
    spelt = {key: key for key in kept}
    if any(isinstance(key, str) for key in kept):  # among colours, a grey is a colour too
        spelt |= {k: to_hex(_rgb(k)) for k in kept if isinstance(k, int) and 0 <= k < 256}
    classes, names = [], _listed_names(files[0][1].with_name("_classes.csv"))
    names |= _voc_names(files[0][1].absolute().parent.parent / "labelmap.txt")
    for key, shown in sorted(spelt.items(), key=lambda pair: (isinstance(pair[1], str), pair[1])):
        entry = {
            "name": names.get(shown) or f"class_{str(shown).lstrip('#')}",
            "color" if isinstance(shown, str) else "value": shown,
        }
        classes.append((entry, f"{totals[key] / totals.total():.2%} of the pixels"))
    listed: list[object] = list(names.values())
    if all(entry["name"] in listed for entry, _ in classes):
        classes.sort(key=lambda own: listed.index(own[0]["name"]))
    return LabelSurvey(classes, ignore=ignore)


def _no_classes(totals: Counter[Key], solid: set[Key]) -> list[Key]:
    """Return the greys that smooth the edges of a 0/255 mask, or a 255 beside class indices."""
    values = sorted(key for key in totals if isinstance(key, int))
    if len(values) < max(3, len(totals)) or values[-1] != 255:
        return []
    if values[-2] < 32:
        return [255]
    return list(values[1:-1]) if solid == {0, 255} and values[0] == 0 else []


def _of_our_maps(labels: Sequence[InputPath]) -> LabelSurvey | None:
    """A map names its classes, also after its pixels were corrected."""
    tables = []
    with tracking("reading class tables", labels) as each:
        for label in each:
            with open_raster(label) as raster:
                if (table := stored_table(raster)) is None or raster.count > 1:
                    return None
            tables.append(table)
    if any(table.names != tables[0].names for table in tables):
        raise InputError(f"{labels[0]} and the other maps do not all have the same classes")
    colours, classes = Counter(entry.color for entry in tables[0].classes), []
    for value, entry in enumerate(tables[0].classes):
        own = entry.model_dump(
            exclude_defaults=True, exclude={"color"} if colours[entry.color] > 1 else None
        )
        classes.append((own | {"value": value}, "as the map has it"))
    return LabelSurvey(classes, ignore=[IGNORE])


def _voc_names(path: InputPath) -> dict[Key, str | None]:
    """Read lines of name:red,green,blue::. Black is also the value 0."""
    with suppress(ValueError):
        rows = [
            line.split(":")
            for line in read_text(path).splitlines()
            if ":" in line and line[0] != "#"
        ]
        colours = {tuple(map(int, row[1].split(","))): plain_text(row[0]) for row in rows}
        greys: dict[Key, str | None] = {
            rgb[0]: name for rgb, name in colours.items() if len(set(rgb)) == 1
        }
        return {**{to_hex(rgb): name for rgb, name in colours.items()}, **greys}
    return {}


def _is_blend(key: int, classes: Sequence[int]) -> bool:
    """Whether a colour lies among those of some classes, as anti-aliasing would mix it."""
    from scipy.optimize import nnls  # slow to load, and few labels need it

    weight = 1000  # of the condition that the shares add up to 1
    mixed = np.array([(*unpack(own), weight) for own in classes], float).T
    return bool(nnls(mixed, np.array((*unpack(key), weight), float))[1] <= SURE_DISTANCE)


def _listed_names(path: InputPath) -> dict[Key, str | None]:
    """Read the names of the values from the table that Roboflow puts beside its masks."""
    with suppress(ValueError, csv.Error):
        table = csv.reader(read_text(path).splitlines(), skipinitialspace=True)
        rows = [row for row in table if len(row) == 2]
        if len({row[1] for row in rows}) == len(rows):
            return {int(value): plain_text(name) for value, name in rows[1:]}
    return {}


def _totals(files: Sequence[tuple[Scene, InputPath]], by_index: bool) -> _Totals:
    totals = _Totals()
    with progress("finding classes", len(files)) as advance:
        for scene, label in files:
            _add_classes(totals, scene, label, by_index, advance)
    return totals


def _edges(values: np.ndarray) -> int:
    return int((values[1:] != values[:-1]).sum() + (values[:, 1:] != values[:, :-1]).sum())


def _rgb(key: str | int) -> tuple[int, int, int]:
    return to_rgb(key) if isinstance(key, str) else (key, key, key)


def _key(number: int, colours: bool) -> Key:
    rgb = unpack(number) if colours else (number,)
    return rgb[0] if len(set(rgb)) == 1 else to_hex(rgb)


def _add_classes(
    totals: _Totals, scene: Scene, label: InputPath, by_index: bool, advance: Callable[..., None]
) -> None:
    counts, solid = Counter[int](), Counter[int]()
    with ExitStack() as stack:
        reader = SceneReader(stack, scene)
        # A label may lie across a photograph that is stored upright.
        own = (
            Grid.of(stack.enter_context(open_raster(label)))
            if reader.orientation
            else reader.native
        )
        across = own.box != reader.native.box and not own.placed
        source = LabelKeys(stack, label, own if across else reader.native)
        painted = source.palette is not None and not (by_index and source.nodata is not None)
        parts = [own.box] if across else reader.region.parts
        for box in advancing([box for part in parts for box in part.strips()], advance):
            keys, valid = source.read(box)
            if source.nodata is not None and (empty := valid & (keys == source.nodata)).any():
                valid &= ~empty
                seen = empty if across else empty & reader.has_data(box)
                totals.tagged[_key(source.nodata, source.colours)] += int(seen.sum())
                totals.nodata_edges += _edges(empty)
            if source.nodata is not None:
                totals.edges += _edges(keys)
            if painted and source.palette is not None:
                keys = pack(source.palette.T)[keys]
            counts.update(count_keys(keys[valid]))
            solid.update(count_keys(keys[1:-1, 1:-1][solid_pixels(keys, valid)]))
            if len(counts) > 1 << 17:
                raise InputError(f"{label}: holds too many colours or values to be a label")
    colours, result = source.colours or painted, Counter[Key]()
    few_values = not colours and not source.lossy and len(counts) <= 32
    common = COMMON * counts.total()
    for key, count in counts.items():
        if few_values or count > common or (solid[key] >= SOLID_PIXELS and not source.lossy):
            result[_key(key, colours)] = count
    sure = [key for key in counts if _key(key, colours) in result]
    if colours and sure and not source.lossy and len(counts) <= 256:
        thin = (
            k for k, n in counts.items() if k not in sure and n >= THIN and not _is_blend(k, sure)
        )
        result.update({_key(key, colours): counts[key] for key in thin})
    totals.classes.update(result)
    totals.in_files.add(frozenset(result))
    totals.solid.update(_key(key, colours) for key in solid if solid[key] >= SOLID_PIXELS)
