"""From the annotations in a file to samples of known classes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_colours import colours_for
from rsseg_tf.raster.class_names import likely_typos, one_spelling, respellings
from rsseg_tf.raster.classes import IGNORE, ClassTable, LabelClass, to_hex
from rsseg_tf.raster.labels.decoder import spellings
from rsseg_tf.support import limits
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.annotations import Annotations


@dataclass(frozen=True)
class Samples:
    """Shapes in the image's own pixels, in the order in which they were drawn."""

    shapes: np.ndarray
    classes: np.ndarray  # indices into `table`
    ids: list[str]
    table: ClassTable
    notes: list[Finding]
    digest: str  # of the annotations that they are from

    @classmethod
    def none(cls, base: ClassTable, colours: Mapping[str, str], digest: str) -> "Samples":
        """Return no correction at all to a model with the classes `base`."""
        table = _table(base, [], colours)
        return cls(np.empty(0, object), np.empty(0, int), [], table, [], digest)

    def without(self, names: Sequence[str], base: ClassTable | None) -> "Samples":
        """Leave out the samples of some classes, and those classes unless they are of `base`."""
        known = base.names if base else []
        entries = [c for c in self.table.classes if c.name in known or c.name not in names]
        if len(entries) < 2:
            raise InputError(f"all samples of {listing(names)} lie on the image's nodata")
        table, own = ClassTable(classes=tuple(entries)), self.table.names
        kept = np.flatnonzero([own[index] not in names for index in self.classes])
        classes = np.array([table.names.index(own[index]) for index in self.classes[kept]], int)
        ids = [self.ids[index] for index in kept]
        return replace(self, shapes=self.shapes[kept], classes=classes, ids=ids, table=table)


def samples_of(
    annotations: Annotations,
    base: ClassTable | None,
    meant: Sequence[str] = (),
    colours: Mapping[str, str] | None = None,
) -> Samples:
    """`base` are the classes of a model to correct. Names that are `meant` are taken as typed.

    `colours` are those that some classes have had so far.
    """
    report_findings(own for own in annotations.notes if own.level == "stop")
    path, known = annotations.path, base.names if base else []
    values = (
        {str(key): known[i] for key, i in spellings(base).items() if i != IGNORE} if base else {}
    )
    typed = [name if name in known else values.get(name or "", name) for name in annotations.names]
    spelt = one_spelling(filter(None, typed), [*known, *meant])
    counts = Counter(spelt[name] for name in typed if name)
    if not counts:
        raise InputError(f"{path}: none of its {len(typed)} sample(s) has its class filled in")
    if base is None and len(counts) < 2:
        raise InputError(
            f"{path}: has samples of one class only, {listing(counts)}. Ground without a sample is "
            "unknown, so mark at least one more class, such as `other`"
        )
    for name, near in likely_typos(counts, [*known, *meant]).items():
        ids = [own for own, n in zip(annotations.ids, typed, strict=True) if n and spelt[n] == name]
        raise InputError(
            f"{path}: the class '{name}' (sample {listing(ids)}) looks like a slip for '{near}'; "
            f"correct it, or if it is a class of its own, pass --new-class '{name}'"
        )
    further = sorted(name for name in counts if name not in known)
    if len(known) + len(further) > limits.CLASSES:
        raise InputError(
            f"{path}: names {len(further)} classes, beyond the limit of {limits.CLASSES}; is "
            "another --field the class?"
        )
    table = _table(base, further, colours or {})
    notes = annotations.notes + respellings(spelt, path)
    if base and further:
        added = f"adds to the model's classes ({listing(known, 12)}): {listing(further, 12)}"
        notes.append(Finding("label-reading", added, file=path))
    if blank := [own for own, name in zip(annotations.ids, typed, strict=True) if not name]:
        notes.append(
            Finding(
                "empty-class", f"sample {listing(blank)} has no class, and is not used", file=path
            )
        )
    if annotations.elsewhere:
        notes.append(
            Finding(
                "unused-input", f"{annotations.elsewhere} sample(s) are not on the image", file=path
            )
        )
    kept = [index for index, name in enumerate(typed) if name]
    indices, ids = {name: index for index, name in enumerate(table.names)}, annotations.ids
    classes = np.array([indices[spelt[name]] for name in typed if name])
    return Samples(
        annotations.shapes[kept], classes, [ids[i] for i in kept], table, notes, annotations.digest
    )


def _table(base: ClassTable | None, further: list[str], colours: Mapping[str, str]) -> ClassTable:
    entries = [
        entry.model_copy(update={"color": to_hex(rgb)})
        for entry, rgb in (zip(base.classes, base.palette, strict=True) if base else ())
    ] + [LabelClass(name=name) for name in further]
    chosen = [colours.get(entry.name) or entry.color for entry in entries]
    chosen = [None if own in chosen[:index] else own for index, own in enumerate(chosen)]
    bare = [entry.name for entry, own in zip(entries, chosen, strict=True) if own is None]
    fresh = iter(colours_for(bare, list(filter(None, chosen))))
    pairs = zip(entries, chosen, strict=True)
    return ClassTable(
        classes=tuple(e.model_copy(update={"color": c or next(fresh)}) for e, c in pairs)
    )
