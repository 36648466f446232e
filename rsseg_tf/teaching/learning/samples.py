"""From the annotations in a file to samples of known classes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.raster.class_colours import colours_for
from rsseg_tf.raster.class_names import folded, likely_typos, one_spelling, respellings
from rsseg_tf.raster.classes import IGNORE, ClassTable, LabelClass, to_hex
from rsseg_tf.raster.labels.decoder import spellings
from rsseg_tf.support import limits
from rsseg_tf.support.console import report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.shapes.annotations import Annotations
from rsseg_tf.vector.shapes.coordinates import repaired
from rsseg_tf.vector.shapes.roles import Role


@dataclass(frozen=True)
class Samples:
    """Shapes in the image's own pixels, in the order in which they were drawn."""

    shapes: np.ndarray
    classes: np.ndarray  # indices into `table`
    ids: list[str]
    table: ClassTable
    notes: list[Finding]
    digest: str  # of the annotations that they are from
    roles: np.ndarray = field(default_factory=lambda: np.empty(0, object))  # of each sample
    objects: tuple[str, ...] = ()  # the classes of single objects
    rejected: np.ndarray = field(default_factory=lambda: np.empty(0, object))  # no samples
    rejected_classes: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    finished: shapely.Geometry = field(default_factory=shapely.MultiPolygon)

    @property
    def of_objects(self) -> np.ndarray:
        """Which samples are of a class of single objects."""
        return np.isin(self.classes, [self.table.names.index(name) for name in self.objects])

    @property
    def outlines(self) -> np.ndarray:
        """Which samples are whole objects."""
        return self.of_objects & (self.roles != Role.SPOT)

    @property
    def accepted(self) -> np.ndarray:
        """Which of the `outlines` were proposals."""
        return self.of_objects & (self.roles == Role.ACCEPTED)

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
        table = ClassTable(classes=tuple(entries))
        new = np.array([-1 if own in names else table.names.index(own) for own in self.table.names])
        kept, still = np.flatnonzero(new[self.classes] >= 0), new[self.rejected_classes] >= 0
        return replace(
            self,
            shapes=self.shapes[kept],
            classes=new[self.classes[kept]],
            ids=[self.ids[index] for index in kept],
            roles=self.roles[kept],
            table=table,
            objects=tuple(name for name in self.objects if name in table.names),
            rejected=self.rejected[still],
            rejected_classes=new[self.rejected_classes[still]],
        )


def samples_of(
    annotations: Annotations,
    base: ClassTable | None,
    meant: Sequence[str] = (),
    colours: Mapping[str, str] | None = None,
    objects: Sequence[str] = (),
) -> Samples:
    """`base` are the classes of a model to correct. Names that are `meant` are taken as typed.

    `colours` are those that some classes have had so far. `objects` are classes of single
    objects, besides those that the file marks.
    """
    report_findings(own for own in annotations.notes if own.level == "stop")
    samples = _classified(_only_samples(annotations), base, meant, colours or {})
    return _reviewed(replace(samples, digest=annotations.digest), annotations, objects)


def _only_samples(annotations: Annotations) -> Annotations:
    kept = [index for index, role in enumerate(annotations.roles) if role.is_sample]
    if not kept:
        raise InputError(f"{annotations.path}: has no sample of a class on the image; draw some")
    names, keys = [annotations.names[i] for i in kept], [annotations.keys[i] for i in kept]
    return replace(annotations, shapes=annotations.shapes[kept], names=names, keys=keys)


def _reviewed(samples: Samples, annotations: Annotations, objects: Sequence[str]) -> Samples:
    """Add all that is no sample. A class may be marked before it has samples."""
    path, names = annotations.path, samples.table.names
    index_of = {folded(name): index for index, name in enumerate(names)}
    for name in (name for name in objects if folded(name) not in index_of):
        raise InputError(f"--objects: {unknown('class', name, names)}")
    wanted = {folded(name) for name in (*annotations.objects, *objects)}
    marked, notes = [i for key, i in index_of.items() if key in wanted], list(samples.notes)
    roles = np.array(annotations.roles, object)
    is_wide = shapely.get_dimensions(annotations.shapes) == 2
    if thin := [annotations.ids[i] for i in np.flatnonzero(~is_wide & (roles != Role.SPOT))]:
        notes.append(Finding("unused-input", f"{listing(thin)}: is no polygon", file=path))
    # A rejection that names no class holds for all.
    pairs = [
        (at, index)
        for at in np.flatnonzero(is_wide & (roles == Role.REJECTED))
        for index in marked
        if folded(annotations.names[at] or names[index]) == folded(names[index])
    ]
    at, classes = np.array(pairs, int).reshape(-1, 2).T
    areas = repaired(annotations.shapes[is_wide & (roles == Role.FINISHED)])
    return replace(
        samples,
        notes=notes,
        objects=tuple(names[index] for index in marked),
        rejected=annotations.shapes[at],
        rejected_classes=classes,
        finished=shapely.union_all(areas) if len(areas) else samples.finished,
    )


def _classified(
    annotations: Annotations,
    base: ClassTable | None,
    meant: Sequence[str],
    colours: Mapping[str, str],
) -> Samples:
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
    table = _table(base, further, colours)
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
    shapes, roles = annotations.shapes[kept], np.array(annotations.roles, object)[kept]
    return Samples(shapes, classes, [ids[i] for i in kept], table, notes, annotations.digest, roles)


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
