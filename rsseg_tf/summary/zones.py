"""The layer of zones, and their names."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import is_ours
from rsseg_tf.vector.shapes.layers import Layer, layer_names, open_layer

BATCH = 1000  # zones that are in memory at once
OWN_FIELDS = ("zone", "zone_number")  # with which a summary's layer begins
_NAME = re.compile(r"(?i)name|(?<![a-z])(nom|nombre|nome|naam|navn|namn|nazwa|title|label)|名")
_KIND = re.compile(r"(?i)zone|district|ward|region|block|parcel|plot|stand|field|county|tract")
_KEY = re.compile(r"(?i)id$|code|key|number|(?<![a-z])n[or]$")


def is_summary(layer: Layer) -> bool:
    return tuple(layer.fields[:2]) == OWN_FIELDS


def layer_of_zones(path: InputPath, name: str | None, encoding: str | None) -> Layer:
    """Return the layer that is named, or else the only one that can be zones."""
    if name is None and len(names := layer_names(path)) != 1:
        layers = [open_layer(path, own, encoding) for own in names]
        layers = [own for own in layers if not re.search("Point|Line", own.geometry)]
        layers = [own for own in layers if not (is_ours(own.fields) or is_summary(own))] or layers
        if not layers:
            raise InputError(f"{path}: has no layer of polygons, which zones must be")
        if len(layers) > 1:
            raise InputError(f"{path}: has the layers {listing(names)}; pick one with --zone-layer")
        name = layers[0].name
    return open_layer(path, name, encoding)


def _name_field(layer: Layer) -> str | None:
    """Prefer a field that tells most zones apart, and among those one that is called a name."""
    ranks = {}
    for field, values in layer.columns().items():
        kinds = set(filter(None, values))
        is_text = any(not re.fullmatch(r"[-+\d.e:/ TZ]*", kind) for kind in kinds)
        hints = [bool(pattern.search(field)) for pattern in (_NAME, _KIND, _KEY)]
        is_measured = any(re.fullmatch(r"-?\d*\.\d{3,}", kind) for kind in kinds)
        is_plain = field.lower() in ("name", "zone")
        if kinds and (is_text or (any(hints) and not is_measured)):
            is_telling = len(kinds) > len(values) / 2 or (is_plain and len(values) < 10)
            if is_telling or hints[0]:
                ranks[field] = (is_telling, is_plain, hints[0], is_text, *hints[1:], len(kinds))
    return max(ranks, key=ranks.__getitem__, default=None)


class Zones:
    """Each feature of a layer is a zone. They are read in batches, so that there may be many."""

    def __init__(self, layer: Layer, field: str | None) -> None:
        if layer.is_empty:
            raise InputError(f"{layer.path}: has no zone; draw some, and save the layer")
        if field is not None and field not in layer.fields:
            raise InputError(f"{layer.path}: --zone-field: {unknown('field', field, layer.fields)}")
        self.layer, self._field = layer, field or _name_field(layer)
        if field is None and len(layer.fields) > (self._field is not None):
            named = f"named by '{self._field}'" if self._field else "numbered"
            remark = f"its zones are {named}; --zone-field picks one of {listing(layer.fields)}"
            note(Finding("label-reading", remark, file=layer.path))
        texts, is_polygon = list[str | None](), list[bool]()
        for features in layer.batches(self._field, BATCH):
            report_findings(features.notes)
            texts += features.values
            is_polygon += (shapely.get_dimensions(features.shapes) == 2).tolist()
        if not any(is_polygon):
            raise InputError(f"{layer.path}: has no polygon; zones must be polygons")
        self.names = self._distinct(texts)
        if bare := [name for name, own in zip(self.names, is_polygon, strict=True) if not own]:
            remark = f"zones that are no polygons have no figures: {listing(bare)}"
            note(Finding("unused-input", remark, file=layer.path))

    def _distinct(self, texts: list[str | None]) -> list[str]:
        """A zone whose name is empty or repeated gets its place in the file."""
        if self._field is None:
            return [str(number) for number in range(1, len(texts) + 1)]
        counts, names = Counter(texts), []
        for number, text in enumerate(texts, 1):
            name = text if text and counts[text] == 1 else f"{text or ''} #{number}".strip()
            while name != text and name in counts:
                name += f" #{number}"
            names.append(name)
        if changed := [name for name, text in zip(names, texts, strict=True) if name != text]:
            remark = f"zones with no name of their own are numbered: {listing(changed, 4)}"
            note(Finding("label-reading", remark, file=self.layer.path))
        return names

    def batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the places of some zones among all, and their shapes as they are in the file."""
        start = 0
        for features in self.layer.batches(None, BATCH):
            for first in range(0, len(features.shapes), BATCH):
                shapes = features.shapes[first : first + BATCH]
                yield slice(start, start + len(shapes)), shapes
                start += len(shapes)
