"""`init`: a commented dataset file for a folder of images and a folder of labels."""

import json
import os
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsseg_tf.datasets.patterns import PLACEHOLDER, distinct_names
from rsseg_tf.drafting.pairing import pair_files
from rsseg_tf.drafting.survey import find_bands, survey_rasters, survey_vectors
from rsseg_tf.errors import InputError
from rsseg_tf.raster.source import VECTOR_SUFFIXES
from rsseg_tf.support.console import note
from rsseg_tf.support.outputs import StrPath, as_path, check_output, write_text

HELD_OUT = 0.15  # of the scenes, for each of val and test


def init(
    images: StrPath,
    labels: StrPath,
    out: StrPath = "dataset.yaml",
    *,
    field: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Pair images with labels, find the classes, propose a split and write a dataset file.

    `labels` may be one vector file for all images; `field` is then the one that names the class.
    """
    target = as_path(out)
    if target.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{target}: the name must end in .yaml")
    pairs = pair_files(as_path(images).resolve(), as_path(labels).resolve())
    check_output(target, [path for pair in pairs for path in pair], overwrite)
    kinds = {label.suffix.lower() in VECTOR_SUFFIXES for _, label in pairs}
    if len(kinds) > 1:
        raise InputError(f"{labels}: mixes rasters and polygons; give a folder of one kind")
    bands = find_bands([image for image, _ in pairs])
    findings = survey_vectors(pairs, field) if kinds.pop() else survey_rasters(pairs)
    ids = distinct_names([image for image, _ in pairs])
    splits = propose_split(ids, findings.present)

    def relative(path: Path) -> str:
        folder = target.resolve().parent
        related = path.parts[:2] == folder.parts[:2]  # else they will not move together
        if PLACEHOLDER.search(
            text := (Path(os.path.relpath(path, folder)) if related else path).as_posix()
        ):
            raise InputError(
                f"{path}: a dataset file takes {{name}} for a pattern; rename the file"
            )
        return text

    lines = [
        "# A draft from `rsseg-tf init`. It trains as it is; `rsseg-tf inspect` checks it.",
        "format: 1",
        "",
        "# In the order of the image's bands. The names are a guess: correct them.",
        f"bands: {_flow(bands)}",
        "",
        '# Give each class its name. Move a colour or value that means "not labelled" to `ignore`.',
        "classes:",
        *(f"  - {_flow(entry)}  # {remark}" for entry, remark in findings.classes),
        "ignore: []",
        "",
        "# Paths are relative to this file. A scene may also have `ndsm` and `dsm`.",
        "scenes:",
    ]
    for scene_id, (image, label) in zip(ids, pairs, strict=True):
        where = (
            {"path": relative(label), **findings.label_options}
            if findings.label_options
            else relative(label)
        )
        lines.append(f"  - {_flow({'id': scene_id, 'image': relative(image), 'label': where})}")
    lines += [
        "",
        "# Whole scenes, drawn at random. Neighbouring scenes look alike: to learn how the model",
        "# does somewhere new, put whole districts in `val` and `test`.",
        "splits:",
        *(f"  {name}: {_flow(members)}" for name, members in splits.items()),
    ]
    write_text(target, "\n".join(lines) + "\n")
    sizes = ", ".join(f"{len(members)} {name}" for name, members in splits.items())
    note(f"{len(pairs)} scene(s): {sizes}; {len(findings.classes)} classes; {len(bands)} band(s)")
    return target


def propose_split(ids: Sequence[str], present: Sequence[set[Any]]) -> dict[str, list[str]]:
    """Hold scenes out at random, but never the last training scene that has some class."""
    train = dict(zip(ids, present, strict=True))
    splits: dict[str, list[str]] = {"test": [], "val": []}
    candidates = random.Random(0).sample(list(ids), len(ids))
    for members in splits.values():
        while candidates and len(train) > 1 and len(members) < max(1, round(HELD_OUT * len(ids))):
            scene_id = candidates.pop()
            if all(
                any(key in train[other] for other in train if other != scene_id)
                for key in train[scene_id]
            ):
                members.append(scene_id)
                del train[scene_id]
    ordered = {"train": train, "val": splits["val"], "test": splits["test"]}
    return {name: [i for i in ids if i in members] for name, members in ordered.items() if members}


def _flow(value: Any) -> str:
    """Spell a value as YAML on one line, with all text quoted."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
