"""Finding images in folders, and the files that are the bands of one image."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rsseg_tf.datasets.patterns import is_system_file
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.choice import LATER
from rsseg_tf.raster.bands.names import identities, meanings
from rsseg_tf.raster.reading.files import has_alpha, is_raster, open_raster
from rsseg_tf.raster.reading.products import item_assets
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath

# Text, tables and the parts of other files, some of which GDAL would take for a raster or a layer.
_NEVER = {".txt", ".csv", ".xml", ".yaml", ".yml", ".md", ".pdf", ".hdr", ".dbf", ".shx", ".cpg"}
_NEVER |= {".qml", ".qmd", ".qgz", ".qgs", ".xlsx", ".ods", ".html", ".log", ".py", ".xsd", ".gfs"}
_BAND_WORD = re.compile(
    r"(?<![a-z0-9])(red[ _-]?edge|(?:near[ _-]?)?infra[ _-]?red"
    r"|red|green|blue|nir|lwir|re|[rgb]|b(?:0[1-9]|1[0-2]|8a))"
    r"(?:_[126]0m)?(?![a-z0-9])",
    re.IGNORECASE,
)
# A quality layer or a preview, and what its name shares with its image's.
_COMPANION = re.compile(
    r"(?i)(|.*?[_.-])(?:s[rt]_)?(?:dn_udm|udm2?|b?qa|scl|aot|wvp|fmask|tci|browse|thumbnail)"
    r"(?:_(?:clip|[126]0m|pixel|radsat|aerosol))*"
)
_HEIGHT_WORDS = dict.fromkeys(("ndsm", "chm", "ndom", "agl", "height", "heights"), "ndsm")
_HEIGHT_WORDS["dsm"] = "dsm"
_PICTURE_WORDS = {"image", "images", "img", "imgs", "rgb", "ortho", "orthophoto", "top", "odm"}
_DATES = (("a", "b"), ("t1", "t2"), ("im1", "im2"), ("before", "after"), ("pre", "post"))


def could_be_data(path: InputPath) -> bool:
    return not is_system_file(path) and path.suffix.lower() not in _NEVER


def is_image(path: InputPath) -> bool:
    return could_be_data(path) and (item_assets(path) is not None or is_raster(path))


@dataclass(frozen=True)
class ImageFiles:
    """The files of one image. `name` is the first one's path without the word for its band."""

    name: InputPath
    paths: tuple[InputPath, ...]
    bands: tuple[str, ...] | None = None
    dsm: InputPath | None = None
    ndsm: InputPath | None = None


def without_companions(paths: Sequence[InputPath]) -> list[InputPath]:
    """Leave out what a product has beside its image. A STAC item stands for its several bands."""
    covered = set[InputPath]()
    for path in paths if len(paths) > 1 else ():
        if (assets := item_assets(path)) is not None:
            data = {file for file, own in assets.items() if own.is_data}
            covered |= set(assets) if len(data) > 1 or data - set(paths) else {path}
            covered |= set(assets) - data if data else set()
    paths = [path for path in paths if path not in covered] or list(paths)
    shared = {path: match[1] for path in paths if (match := _COMPANION.fullmatch(path.stem))}
    images = [path for path in paths if path not in shared]
    left = {
        path: path.name
        for path, start in shared.items()
        if any(own.stem.startswith(start[:-1]) for own in images)
    }
    if left:
        remark = f"quality layers and previews are no images: {listing(left.values(), 3)}"
        note(Finding("unused-input", remark))
    return [path for path in paths if path not in left]


def group_bands(paths: Sequence[InputPath]) -> list[ImageFiles]:
    """Join the one-band files whose names differ only in a band, such as x_red.tif, x_nir.tif."""
    paths = without_companions(paths)
    groups: dict[InputPath, list[tuple[InputPath, str]]] = defaultdict(list)
    for path in paths:
        if matches := list(_BAND_WORD.finditer(path.stem)):
            rest = (path.stem[: matches[-1].start()] + path.stem[matches[-1].end() :]).strip("_- .")
            name = (rest or path.absolute().parent.name) + path.suffix
            # Without any query, as each band's URL has a signature of its own.
            groups[Path(*path.parts[:-1], name)].append((path, matches[-1][1]))
    joined: dict[InputPath, ImageFiles] = {}
    for together, members in groups.items():
        files, words = zip(*members, strict=True)
        names = [key or word.lower() for key, word in zip(identities(words), words, strict=True)]
        distinct = len(set(names)) == len(names) > 1 and sum(map(bool, meanings(words))) > 1
        if distinct and all(map(_has_one_band, files)):
            order = sorted(range(len(files)), key=lambda i: _place_of(names[i]))
            image = ImageFiles(
                together, tuple(files[i] for i in order), tuple(names[i] for i in order)
            )
            joined |= dict.fromkeys(files, image)
    return list(dict.fromkeys(joined.get(path) or ImageFiles(path, (path,)) for path in paths))


def _words(path: InputPath) -> list[str]:
    return re.findall(r"[^\W_]+", str(path.with_suffix("")).casefold())


def with_heights(images: Sequence[ImageFiles]) -> list[ImageFiles]:
    """Give an image the one-band file that is named like it, and like a height: x_chm.tif."""

    def key(path: InputPath) -> tuple[str, ...]:
        return tuple(w for w in _words(path) if w not in _HEIGHT_WORDS and w not in _PICTURE_WORDS)

    kinds = {
        own: _HEIGHT_WORDS[words[-1]]
        for own in images
        if (words := [w for w in _words(Path(*own.name.parts[-2:])) if w in _HEIGHT_WORDS])
        and len(own.paths) == 1
        and _has_one_band(own.paths[0])
    }
    result, by_key = {own: own for own in images}, defaultdict(list)
    for own in (own for own in images if own not in kinds):
        by_key[key(own.name)].append(own)
    for height, kind in kinds.items():
        owners = by_key[key(height.name)]
        if len(owners) == 1 and getattr(result[owners[0]], kind) is None:
            found: dict[str, Any] = {kind: result.pop(height).paths[0]}
            result[owners[0]] = replace(result[owners[0]], **found)
    return list(result.values())


def with_dates(images: Sequence[ImageFiles], later_first: bool = False) -> list[ImageFiles]:
    """Join two dates of one place, which every image must have: A/x.png and B/x.png."""
    for pair in _DATES:
        places: dict[tuple[str, ...], dict[str, ImageFiles]] = defaultdict(dict)
        for own in images:
            # Tiles are often called x_a and x_b, so one letter counts only as a folder.
            near = _words(own.name) if len(pair[0]) > 1 else [own.name.parent.name.casefold()]
            if date := next((word for word in reversed(near) if word in pair), None):
                places[tuple(word for word in _words(own.name) if word not in pair)][date] = own
        if places and 2 * len(places) == len(images) and all(len(p) == 2 for p in places.values()):
            return [_stacked(own, pair, later_first) for own in places.values()]
    return list(images)


def _stacked(dates: dict[str, ImageFiles], pair: tuple[str, str], later_first: bool) -> ImageFiles:
    earlier, later, bands = dates[pair[0]], dates[pair[1]], None
    if earlier.bands and later.bands:
        bands = (*earlier.bands, *(name + LATER for name in later.bands))
    paths = (
        later.paths + earlier.paths if later_first and not bands else earlier.paths + later.paths
    )
    return ImageFiles(_undated(earlier.name, pair[0]), paths, bands)


def is_later(band: str) -> bool:
    """Whether a band's name, such as red_after, says that it is of the second of two dates."""
    words = set(re.findall(r"[^\W_]+", band.casefold()))
    return band.endswith(LATER) or any(later in words for _, later in _DATES if len(later) > 1)


def _undated(path: InputPath, date: str) -> InputPath:
    if path.parent.name.casefold() == date:
        return path.parent.parent / path.name
    stem = re.sub(rf"(?i)[_ -]?(?<![a-z]){date}(?![a-z])", "", path.stem) or path.stem
    return path.with_name(stem + path.suffix)


def _place_of(name: str) -> int:
    usual = ["red", "green", "blue", "nir"]
    return usual.index(name) if name in usual else len(usual)


def _has_one_band(path: InputPath) -> bool:
    with suppress(InputError), open_raster(path) as raster:
        return bool(raster.count - has_alpha(raster) == 1)
    return False
