"""The exports of labelling tools: shapes in the pixels of the picture that they were drawn on."""

import base64
import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import shapely
from affine import Affine
from PIL import Image
from rasterio import features

from rsseg_tf.errors import InputError, first_line, listing, unknown
from rsseg_tf.support import limits
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_head, read_text
from rsseg_tf.vector.shapes.cvat import cvat_drawings
from rsseg_tf.vector.shapes.layers import Features, plain_text, shared_ending
from rsseg_tf.vector.shapes.other_tools import refuse_other_tools
from rsseg_tf.vector.shapes.via import via_drawings, via_pictures
from rsseg_tf.vector.shapes.yolo import is_yolo, yolo_drawings

_FOR_GDAL = re.compile(r'"(FeatureCollection|Feature|Topology|geometryType|coordinates)"')
_DAMAGE = (AttributeError, LookupError, TypeError, ValueError, OSError, OverflowError, SyntaxError)
_BOXES = (
    "some objects have only a bounding box, so the ground in its corners is labelled too; export "
    "the labels as polygons or masks"
)


@dataclass(frozen=True)
class Drawing:
    """What was drawn on one picture."""

    name: PurePosixPath
    shape: tuple[int, int] | None  # of the picture
    entries: list[dict[str, Any]]


class AnnotationFile:
    """A COCO, CVAT or VIA file, which describes many pictures, or LabelMe's or YOLO's for one."""

    def __init__(self, path: InputPath, kind: str, data: Any) -> None:
        """CVAT, VIA and YOLO files come as an iterator of drawings with LabelMe's shapes."""
        self.path, self.kind, self.has_several = path, kind, kind in ("COCO", "CVAT", "VIA")
        with self._parsing():
            if kind in ("CVAT", "VIA", "YOLO"):
                self.drawings = [_drawing(*own) for own in data]
            elif kind == "COCO":
                self._names = {c["id"]: plain_text(c["name"]) for c in data["categories"]}
                entries = defaultdict(list)
                for entry in data["annotations"]:
                    entries[entry["image_id"]].append(entry)
                self.drawings = [
                    _drawing(i["file_name"], i.get("height"), i.get("width"), entries[i["id"]])
                    for i in data["images"]
                ]
            else:
                size = data.get("imageHeight"), data.get("imageWidth")
                self.drawings = [
                    _drawing(data.get("imagePath") or path.name, *size, data["shapes"])
                ]
        self._by_name = defaultdict(list)
        for drawing in self.drawings:
            self._by_name[drawing.name.name].append(drawing)

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (*_DAMAGE, shapely.errors.ShapelyError, Image.DecompressionBombError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
            raise InputError(
                f"{self.path}: not a sound {self.kind} file ({cause}); export it again"
            ) from None

    def lists(self, image: str) -> bool:
        return not self.has_several or _posix(image).name in self._by_name

    def drawing_of(self, image: str) -> Drawing:
        """Return the drawing whose file name shares the longest ending with the path `image`."""
        if not self.has_several:
            return self.drawings[0]
        own = _posix(image).parts

        def shared(drawing: Drawing) -> int:
            return shared_ending(own, drawing.name.parts)

        ranked = sorted(self._by_name.get(own[-1], ()), key=shared, reverse=True)
        if len(ranked) > 1 and shared(ranked[0]) == shared(ranked[1]):
            raise InputError(
                f"{self.path}: lists {own[-1]} twice; pick one with `image:` on the label"
            )
        if not ranked:
            raise InputError(f"{self.path}: {unknown('image', _posix(image).name, self._by_name)}")
        return ranked[0]

    @cached_property
    def fields(self) -> list[str]:
        """The attributes that VIA's regions have filled in. The other formats name each class."""
        entries = (e for own in self.drawings for e in own.entries) if self.kind == "VIA" else ()
        pairs = (pair for entry in entries for pair in entry["attributes"].items())
        return list(dict.fromkeys(name for name, value in pairs if plain_text(value)))

    def _via_classes(self, drawing: Drawing, field: str | None) -> list[str | None]:
        if field is not None and field not in self.fields:
            raise InputError(f"{self.path}: {unknown('attribute', field, self.fields)}")
        plain = [name for name in self.fields if name.lower() in ("class", "label")]
        if len(names := [field] if field else plain or self.fields) > 1:
            raise InputError(
                f"{self.path}: its regions have the attributes {listing(names)}; name the one "
                "that holds the class with --field, or `field:` on the label"
            )
        return [
            plain_text(entry["attributes"].get(names[0])) if names else "object"
            for entry in drawing.entries
        ]

    def features(
        self, drawing: Drawing, shape: tuple[int, int] = (1, 1), field: str | None = None
    ) -> Features:
        """Return the shapes, in the pixels of a picture of `shape`, with their classes' names."""
        with self._parsing():
            if self.kind == "COCO":
                shapes = [self._coco_shape(entry) for entry in drawing.entries]
                names = [self._names[entry["category_id"]] for entry in drawing.entries]
                boxes = [not entry.get("segmentation") for entry in drawing.entries]
            else:
                shapes = [self._labelme_shape(entry) for entry in drawing.entries]
                if self.kind == "YOLO":  # whose coordinates are shares of the picture
                    shapes = list(shapely.transform(shapes, lambda xy: xy * shape[::-1]))
                boxes = [
                    self.kind == "YOLO" and e["shape_type"] == "rectangle" for e in drawing.entries
                ]
                names = (
                    self._via_classes(drawing, field)
                    if self.kind == "VIA"
                    else [plain_text(entry["label"]) for entry in drawing.entries]
                )
            if not np.isfinite(shapely.get_coordinates(shapes)).all():
                raise ValueError("a coordinate is not a number")
        notes = [Finding("box-outline", _BOXES, file=self.path)] if any(boxes) else []
        return Features(np.array(shapes, object), names, notes)

    def _coco_shape(self, entry: dict[str, Any]) -> shapely.Geometry:
        outline = entry.get("segmentation")
        if isinstance(outline, dict):
            return self._from_run_lengths(outline["counts"], *map(int, outline["size"]))
        if not outline:
            left, top, width, height = map(float, entry["bbox"])
            return shapely.box(left, top, left + width, top + height)
        rings = outline if isinstance(outline[0], list) else [outline]
        parts = [_polygon(np.array(ring, float).reshape(-1, 2)) for ring in rings]
        return parts[0] if len(parts) == 1 else shapely.union_all(shapely.make_valid(parts))

    def _from_run_lengths(self, counts: str | list[int], height: int, width: int) -> Any:
        """Runs go down the columns, and the first is of background."""
        runs = np.array(unpack_counts(counts) if isinstance(counts, str) else counts, np.int64)
        if (runs < 0).any() or runs.sum() != height * width:
            raise ValueError(f"run lengths do not add up to {width} x {height} px")
        ends = np.cumsum(runs)
        if not runs[1::2].any():
            return shapely.Polygon()
        # Only the columns that the object spans are unpacked.
        left, right = int(ends[0]) // height, -(-int(ends[1::2][-1]) // height)
        self._check_mask(height * (right - left))
        edges = np.clip(np.append(0, ends), left * height, right * height)
        mask = (
            np.repeat(np.arange(len(runs)) % 2 == 1, edges[1:] - edges[:-1]).reshape(-1, height).T
        )
        return _traced(mask, left, 0)

    def _labelme_shape(self, entry: dict[str, Any]) -> shapely.Geometry:
        kind, points = entry.get("shape_type") or "polygon", np.array(entry["points"], float)
        if kind in ("polygon", "rotation", "oriented_rectangle"):
            return _polygon(points)
        if kind == "rectangle":
            return shapely.box(*points.min(0), *points.max(0))
        if kind == "circle":
            return shapely.Point(points[0]).buffer(math.dist(*points), quad_segs=32)
        if kind in ("line", "linestrip") and len(points) > 1:
            return shapely.LineString(points)
        if kind in ("point", "points", "line", "linestrip"):
            return shapely.MultiPoint(points)
        if kind == "runs":  # CVAT's mask, whose runs go along the rows of its box
            (left, top), (width, height) = points.astype(int).tolist()
            found = self._from_run_lengths(entry["runs"], width, height)
            return shapely.transform(found, lambda xy: xy[:, ::-1] + (left, top))
        if kind != "mask":
            raise ValueError(f"the shape type '{kind}' is not known")
        with Image.open(io.BytesIO(base64.b64decode(entry["mask"])), formats=["PNG"]) as picture:
            self._check_mask(picture.width * picture.height)
            corner = np.round(points.min(0))
            return _traced(np.array(picture.convert("L")) > 0, *corner.astype(int))

    def _check_mask(self, pixels: int) -> None:
        if pixels > limits.ANNOTATION_MASK:
            raise InputError(
                f"{self.path}: has a mask beyond the limit of {limits.ANNOTATION_MASK:,} px; "
                "export polygons, or a label raster"
            )


def unpack_counts(text: str) -> list[int]:
    """Decode COCO's text form of run lengths.

    Each character, less 48, holds five bits of a signed number, lowest first, and a sixth bit
    that says whether more follow. From the fourth run on, the number is the difference from
    the run before the last.
    """
    runs: list[int] = []
    number = bits = 0
    for code in (ord(character) - 48 for character in text):
        number, bits = number | (code & 31) << bits, bits + 5
        if not 0 <= code < 64 or bits > 60:
            raise ValueError("run lengths are damaged")
        if code < 32:
            signed = number - (1 << bits) if code & 16 else number
            runs.append(signed + (runs[-2] if len(runs) > 2 else 0))
            number = bits = 0
    return runs


def _posix(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _drawing(name: str, height: Any, width: Any, entries: list[dict[str, Any]]) -> Drawing:
    return Drawing(
        _posix(name), (int(height), int(width)) if height and width else None, list(entries)
    )


def _polygon(points: np.ndarray) -> shapely.Polygon:
    return shapely.Polygon(points if len(points) > 2 else None)


def _traced(mask: np.ndarray, left: int, top: int) -> shapely.MultiPolygon:
    mask = np.ascontiguousarray(mask)
    found = features.shapes(mask.view(np.uint8), mask, transform=Affine.translation(left, top))
    return shapely.MultiPolygon([shapely.geometry.shape(outline) for outline, _ in found])


def read_annotation_file(path: InputPath) -> AnnotationFile | None:
    """Return a COCO, LabelMe, CVAT, VIA or YOLO file, or None if it is no labelling tool's."""
    suffix = path.suffix.lower()
    if suffix == ".txt" and is_yolo(path):  # not kept, as its names are in another file
        return AnnotationFile(path, "YOLO", yolo_drawings(path))
    if suffix not in (".json", ".xml") or not path.is_file():
        refuse_other_tools(path)
        return None
    return _read(path, path.stat().st_size, path.stat().st_mtime_ns)


@lru_cache(4)
def _read(path: InputPath, size: int, _changed: int) -> AnnotationFile | None:
    refuse_other_tools(path)
    head = read_head(path, 1 << 16)
    is_xml = path.suffix.lower() == ".xml"
    if is_xml and not re.search(r"<annotations[\s>]", head):
        return None
    has_lists = re.search(r'"(shapes|images|categories)"\s*:\s*\[', head)
    if not is_xml and _FOR_GDAL.search(head) and not has_lists:
        return None
    if size > limits.ANNOTATION_BYTES:
        raise InputError(
            f"{path}: beyond the limit of {limits.ANNOTATION_BYTES >> 20} MiB for a labelling "
            "tool's files; split it"
        )
    if is_xml:
        return AnnotationFile(path, "CVAT", cvat_drawings(path))
    text = read_text(path, limits.ANNOTATION_BYTES)
    try:
        data = json.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested beyond the limit for JSON") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({first_line(error)}); export it again") from None
    if pictures := via_pictures(data):
        return AnnotationFile(path, "VIA", via_drawings(pictures))
    ours = isinstance(data, dict) and ("shapes" in data or {"images", "annotations"} <= set(data))
    if not ours or "features" in data:
        return None
    return AnnotationFile(path, "LabelMe" if "shapes" in data else "COCO", data)
