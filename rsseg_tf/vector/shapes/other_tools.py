"""The files of labelling tools that are not read, and what to export in their place."""

import re

from rsseg_tf.errors import InputError
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.text_files import read_head

_SUFFIXES = (".json", ".jsonl", ".ndjson", ".manifest", ".xml", ".txt", ".csv")
_READ = re.compile(r'"FeatureCollection"|"(shapes|images|categories)"\s*:\s*\[|<annotations[\s>]')
_COCO, _MASKS = "export the labels as COCO", "give the masks, as PNG files"
# A format, what the start of its files holds, and the way out.
_FORMATS = (
    (
        "Label Studio",
        r'"from_name"|"(polygon|rectangle|brush|ellipse|keypoint)labels"',
        f"{_COCO}, with the images, or brush labels as PNG",
    ),
    ("Label Studio CSV", r'\bannotation_id"?,"?annotator\b', f"{_COCO}, with the images"),
    ("Supervisely", r'"classTitle"', _COCO),
    ("Labelbox", r'"data_row"\s*:|"Labeled Data"', f"convert it to COCO, or {_MASKS}"),
    ("V7 Darwin", r'darwin[-_]json|darwin\.v7labs|"slot_names"', _COCO),
    ("SageMaker Ground Truth", r'"source-ref"', f"{_MASKS}, or convert it to COCO"),
    ("Create ML", r'"coordinates"\s*:\s*\{\s*"(x|y|width|height)"', f"{_COCO}, with polygons"),
    ("SuperAnnotate", r'(?s)"instances"\s*:\s*\[.*"class(Id|Name)"', _COCO),
    ("Datumaro", r'(?s)"items"\s*:\s*\[.*"label_id"', _COCO),
    ("Cityscapes", r'"imgHeight"', _MASKS),
    ("VIA 3", r'(?s)"vid"\s*:.*"xy"\s*:|"vid_list"', "convert it to COCO or to VIA 2's JSON"),
    ("VIA CSV", r"region_shape_attributes", "export the annotations as JSON"),
    ("Pascal VOC XML", r"(?s)<annotation[\s>].*<(bndbox|size)>", f"{_MASKS}, or {_COCO}"),
    ("LabelMe XML", r"<annotation[\s>]", _COCO),
    ("DOTA", r"(?m)^(-?[\d.]+ ){8}[A-Za-z][\w-]*( \d)?\s*$", "convert it to YOLO or COCO"),
)


def other_tool(path: InputPath) -> str | None:
    """Say which format a file has and what to do, if it is one of those."""
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        return None
    if _READ.search(head := read_head(path, 1 << 16)):
        return None
    found = (
        f"is a {name} file, which is not read; {way}"
        for name, mark, way in _FORMATS
        if re.search(mark, head)
    )
    return next(found, None)


def refuse_other_tools(path: InputPath) -> None:
    if cause := other_tool(path):
        raise InputError(f"{path}: {cause}")
