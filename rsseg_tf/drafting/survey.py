"""Finding the classes and bands in files that no dataset file describes yet."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import to_hex
from rsseg_tf.raster.decoding import (
    MAX_TOLERANCE,
    SOLID_PIXELS,
    count_keys,
    pack,
    solid_pixels,
    unpack,
)
from rsseg_tf.raster.imagery import ImageReader
from rsseg_tf.raster.labels import LabelKeys
from rsseg_tf.raster.source import has_alpha, open_raster, reading
from rsseg_tf.support import limits
from rsseg_tf.vector.labels import describe_layer, read_features

CLASS_FIELDS = (
    "class",
    "class_name",
    "classname",
    "label",
    "kind",
    "type",
    "category",
    "class_id",
    "code",
)
COMMON = 0.005  # the share of a file from which a colour is a class, even if it has no inside


@dataclass
class Findings:
    classes: list[tuple[dict[str, Any], str]]  # each entry of `classes`, and a remark on it
    present: list[set[Any]]  # the classes in each scene
    label_options: dict[str, str] = field(default_factory=dict)


def find_bands(images: Sequence[Path]) -> list[str]:
    """Name the bands, which all images must have the same number of."""
    layouts: dict[int, tuple[Path, list[str]]] = {}
    for path in images:
        with ExitStack() as stack:
            count = len((image := ImageReader(stack, [path])).bands)
            raster = stack.enter_context(open_raster(path))
            if has_alpha(raster):  # a fourth band is often tagged alpha without being one
                with reading(path):
                    levels = np.unique(
                        raster.read(
                            raster.count, out_shape=[min(256, n) for n in image.grid.box.shape]
                        )
                    )
                count += raster.driver != "PNG" and not set(levels.tolist()) <= {0, 255, 65535}
            layouts.setdefault(count, (path, raster.descriptions[:count]))
    if len(layouts) > 1:
        found = listing(f"{path} has {count}" for count, (path, _) in layouts.items())
        raise InputError(f"the images differ in their number of bands: {found}")
    ((count, (_, described)),) = layouts.items()
    if len({name.lower() for name in described if name}) == count:
        return [name.lower() for name in described]
    usual = {1: ["grey"], 3: ["red", "green", "blue"], 4: ["red", "green", "blue", "nir"]}
    return usual.get(count, [f"band{index + 1}" for index in range(count)])


def survey_rasters(pairs: Sequence[tuple[Path, Path]]) -> Findings:
    """Find the colours or values that are classes, as opposed to blends along edges."""
    totals, present = Counter[str | int](), []
    for image, label in pairs:
        counts = _classes_in(image, label)
        totals.update(counts)
        present.append(set(counts))
    kept: list[str | int] = []
    lossy = any(label.suffix.lower() in (".jpg", ".jpeg") for _, label in pairs)
    for key, _ in totals.most_common(10 * limits.CLASSES):
        if not lossy or all(math.dist(_rgb(key), _rgb(other)) > MAX_TOLERANCE for other in kept):
            kept.append(key)
    if not 2 <= len(kept) <= limits.CLASSES:
        raise InputError(
            f"{pairs[0][1]} and the other labels hold {len(kept)} colour(s) or value(s), but a "
            f"class table has 2 to {limits.CLASSES}; are these the labels?"
        )
    if any(isinstance(key, str) for key in kept):  # among colours, a grey is a colour too
        renamed = {
            key: key if isinstance(key, str) else to_hex(_rgb(key))
            for key in kept
            if isinstance(key, str) or 0 <= key < 256
        }
    else:
        renamed = {}
    classes = []
    for key in sorted(
        kept, key=lambda key: (isinstance(renamed.get(key, key), str), renamed.get(key, key))
    ):
        shown = renamed.get(key, key)
        entry = {
            "name": f"class_{str(shown).lstrip('#')}",
            "color" if isinstance(shown, str) else "value": shown,
        }
        classes.append((entry, f"{totals[key] / totals.total():.2%} of the pixels"))
    return Findings(classes, [keys & set(kept) for keys in present])


def _rgb(key: str | int) -> tuple[int, int, int]:
    return unpack(int(key[1:], 16)) if isinstance(key, str) else (key, key, key)


def _classes_in(image: Path, label: Path) -> Counter[str | int]:
    counts, solid = Counter[int](), Counter[int]()
    with ExitStack() as stack:
        grid = ImageReader(stack, [image]).grid
        source = LabelKeys(stack, label, grid)
        for box in grid.box.strips():
            keys, valid = source.read(box)
            if source.nodata is not None:
                valid &= keys != source.nodata
            if source.palette is not None:
                keys = pack(source.palette.T)[keys]
            counts.update(count_keys(keys[valid]))
            solid.update(count_keys(keys[1:-1, 1:-1][solid_pixels(keys, valid)]))
            if len(counts) > 1 << 17:
                raise InputError(f"{label}: holds too many colours or values to be a label")
    colours, result = source.colours or source.palette is not None, Counter[str | int]()
    few_values = not colours and not source.lossy and len(counts) <= 32
    common = COMMON * counts.total()
    for key, count in counts.items():
        if few_values or count > common or (solid[key] >= SOLID_PIXELS and not source.lossy):
            rgb = unpack(key) if colours else (key,)
            result[rgb[0] if len(set(rgb)) == 1 else to_hex(rgb)] = count
    return result


def survey_vectors(pairs: Sequence[tuple[Path, Path]], wanted: str | None) -> Findings:
    """Find the field that names the classes; without one, all polygons are one class."""
    layers = {label: describe_layer(label, None) for _, label in pairs}
    fields = {str(name).lower(): str(name) for info in layers.values() for name in info["fields"]}
    guesses = [wanted] if wanted else [fields[name] for name in CLASS_FIELDS if name in fields]
    counts, chosen = Counter[str | None](), None
    for name in guesses:
        counts = Counter(
            value
            for label, info in layers.items()
            if info["features"]
            for value in read_features(label, info, name)[1]
        )
        if wanted or (None not in counts and "" not in counts and len(counts) < limits.CLASSES):
            chosen = name
            break
    background = ({"name": "background"}, "what no polygon covers")
    options, present = {"background": "background"}, [set[Any]() for _ in pairs]
    if chosen is None:
        remark = (
            f"every polygon; to tell kinds apart, pass --field (fields: {listing(fields.values())})"
        )
        return Findings([background, ({"name": "object"}, remark)], present, options)
    if None in counts or "" in counts:
        raise InputError(f"{pairs[0][1]}: field '{chosen}' is empty for some features")
    classes = [
        ({"name": name}, f"{counts[name]} polygon(s)")
        for name in sorted(map(str, counts))
        if name != "background"
    ]
    return Findings([background, *classes], present, {"field": chosen} | options)
