"""Writing a draft as a commented dataset file."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rsseg_tf.datasets.dataset import heights_of
from rsseg_tf.datasets.patterns import escaped
from rsseg_tf.datasets.schema import FORMAT
from rsseg_tf.drafting.band_survey import BandSurvey
from rsseg_tf.drafting.raster_survey import LabelSurvey
from rsseg_tf.drafting.splits import SplitProposal
from rsseg_tf.raster.scene import Area, Scene, VectorLabel, layers_of
from rsseg_tf.support.remote.remote_file import InputPath, RemoteFile
from rsseg_tf.support.url import is_url

_LABEL_KEYS = (
    "field", "burn", "background", "layer", "line_width", "encoding", "smallest_on_top", "geometry",
    "in_pixels", "image_field", "missing_is_empty",
)  # fmt: skip


def draft_text(
    target: Path,
    bands: BandSurvey,
    survey: LabelSurvey,
    proposal: SplitProposal,
    silence: Sequence[str] = (),
) -> str:
    guess = " The names are a guess: correct them." if bands.guessed else ""
    lines = [
        "# A draft from `rsseg-tf init`. It trains as it is; `rsseg-tf inspect` checks it.",
        f"format: {FORMAT}",
        "",
        f"# In the order of the image's bands.{guess}",
        f"bands: {_flow(bands.names)}",
        "",
        '# Give each class its name. Move a colour or value that means "not labelled" to `ignore`.',
        "classes:",
        *(f"  - {_flow(entry)}  # {_printable(remark)}" for entry, remark in survey.classes),
        f"ignore: {_flow(survey.ignore)}",
        "",
        "# Paths are relative to this file. A scene may also have `ndsm` and `dsm`.",
        "scenes:",
    ]
    for scene in proposal.scenes:
        entry = _entry(scene, target.resolve().parent, bands)
        if not scene.blocks:
            lines.append(f"  - {_flow(entry)}")
            continue
        own = [f"    {key}: {_flow(value)}" for key, value in entry.items()]
        lines += [f"  - {own[0].lstrip()}", *own[1:], "    blocks:"]
        lines += [f"      - {_flow(block)}" for block in scene.blocks]
    lines += [
        "",
        *(f"# {line}" for line in proposal.remark.splitlines()),
        "splits:",
        *(f"  {name}: {_flow(members)}" for name, members in proposal.splits.items()),
    ]
    if silence:
        lines += ["", "# Findings that you have checked.", f"silence: {_flow(list(silence))}"]
    return "\n".join(lines) + "\n"


def signed_files(scenes: Iterable[Scene]) -> list[InputPath]:
    """Return the URLs that `draft_text` does not write whole."""
    files = dict.fromkeys(file for scene in scenes for file in scene.files)
    return [f for f in files if isinstance(f, RemoteFile) and f.url != f.url.unsigned()]


def _entry(scene: Scene, folder: Path, bands: BandSurvey) -> dict[str, Any]:
    def relative(path: InputPath) -> str:
        if isinstance(path, RemoteFile):
            return escaped(path.url.unsigned().full)
        related = path.parts[:2] == folder.parts[:2]  # else they will not move together
        text = (Path(os.path.relpath(path, folder)) if related else path).as_posix()
        return escaped(f"./{text}" if text.startswith("~/") or is_url(text) else text)

    def label(layer: InputPath | VectorLabel) -> Any:
        if not isinstance(layer, VectorLabel):
            return relative(layer)
        options = {key: value for key in _LABEL_KEYS if (value := getattr(layer, key))}
        options |= {"instances": True} if layer.mask == "instances" else {}
        return {"path": relative(layer.path), **options}

    def area(own: Area) -> Any:
        path = own.path and relative(own.path)
        return {"path": path, "layer": own.layer} if own.layer else path or own.box

    def one_or_all(items: list[Any]) -> Any:
        return items if len(items) > 1 else next(iter(items), None)

    height_files = [kind for kind in heights_of([scene]) if kind not in scene.height_bands]
    own_bands = scene.bands and (bands.named_in_files or list(scene.bands) != bands.names)
    entry = {
        "id": escaped(scene.id),
        "image": one_or_all([relative(path) for path in scene.image]),
        "bands": scene.bands if own_bands else None,
        "label": one_or_all([label(layer) for layer in layers_of(scene.label)]),
        **{kind: relative(getattr(scene, kind)) for kind in height_files},
        "keep_border": scene.keep_border,
        "drawn_on": scene.drawn_on,
        "area": one_or_all([area(own) for own in scene.areas]),
    }
    return {key: value for key, value in entry.items() if value}


def _printable(text: str) -> str:
    """Escape what YAML does not allow in a file, or would take for white space."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def _flow(value: Any) -> str:
    """Spell a value as YAML on one line, with all text quoted."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    text = _printable(value.replace("\\", "\\\\").replace('"', '\\"'))
    # After a colon, # would look like a colour that lacks its quotes.
    return f'"{text}"'.replace(": #", ": \\x23")
