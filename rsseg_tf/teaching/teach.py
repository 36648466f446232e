"""`teach`: from one image and a few samples to a model, its map, and where to look next."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Unpack

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_names import folded
from rsseg_tf.saved.runs import TAUGHT_SAMPLES
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.remote.remote_file import InputPath, as_source
from rsseg_tf.teaching.finished import update_dataset
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.teaching.learning.patch_samples import MOST
from rsseg_tf.teaching.learning.samples import Samples, samples_of
from rsseg_tf.teaching.maps import Cancelled
from rsseg_tf.teaching.objects.examples import lacking_outline, with_dabs_as_spots
from rsseg_tf.teaching.objects.session import ObjectSession
from rsseg_tf.teaching.result_files import NEXT, OBJECTS, POLYGONS
from rsseg_tf.teaching.results import ResultWriter
from rsseg_tf.teaching.session import FewShotFit, FewShotOptions, FewShotSession
from rsseg_tf.vector.shapes.annotations import POLL_SECONDS, read_annotations, saved_state
from rsseg_tf.vector.shapes.database import FileBusy

WHOLE_WINDOWS = 1000  # some 50 million of the model's pixels; more are mapped only when asked
WORTH_A_GLIMPSE = 40  # windows still to compute, from which the known ones are mapped first


@spelt_out
def teach(
    image: StrPath | Sequence[StrPath],
    samples: StrPath,
    out: StrPath,
    *,
    objects: str | Sequence[str] | None = None,
    suggest: int = 10,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    new_classes: Sequence[str] = (),
    whole: bool | None = None,
    watch: bool = False,
    **options: Unpack[FewShotOptions],
) -> Path:
    """Learn the classes of some points, lines or polygons on `image`; return the run folder.

    Ground without a sample is unknown. The folder gets `model.keras`, `map.tif`, and in
    `next.gpkg` the `suggest` places where a sample would help most. The same call after the
    samples have changed updates it, and with `watch` that happens at each save until Ctrl+C.

    `objects` names classes of single objects, whose polygons in `samples` are whole examples. The
    folder then also gets `objects.gpkg` with those and all others that are found, and in
    `proposals.gpkg` the outlines that it would help most to accept or reject.

    `from_model` is a trained model for the samples to correct. `new_classes` are names that are
    meant as typed, though they look like slips for others.

    A large image is mapped only around its samples and some other places, unless `whole` is true.
    `shrink` says how many times coarser it is learnt. `pretrained` is the source of DINOv2's
    weights; with None, only colours and textures are learnt from. The other
    options are as for `predict`.
    """
    if not 0 <= suggest <= limits.SUGGESTIONS:
        raise InputError(f"--suggest must be from 0 to {limits.SUGGESTIONS}; got {suggest}")
    file = as_path(samples) if watch else as_source(samples)
    meant = [new_classes] if isinstance(new_classes, str) else list(new_classes)
    single = [objects] if isinstance(objects, str) else list(objects or ())
    with ExitStack() as stack:
        stack.enter_context(keeping_findings(options["silence"]))
        few_shot = FewShotSession(stack, image, options)
        run = TaughtRun(as_path(out), few_shot, [file], options["overwrite"])
        few_shot.check()
        reading = (field, layer, encoding)
        rounds = _RoundRunner(few_shot, run, file, reading, meant, single, suggest, whole)
        if watch:
            stack.enter_context(run.held())
            with suppress(KeyboardInterrupt):
                rounds.watch()
        else:
            found = rounds.read()  # before the folder is made
            stack.enter_context(run.held())
            rounds.learn(found)
    return run.path


@dataclass(frozen=True)
class _RoundRunner:
    few_shot: FewShotSession
    run: TaughtRun
    file: InputPath
    reading: tuple[str | None, str | None, str | None]  # field, layer and encoding
    meant: list[str]
    objects: list[str]
    suggest: int
    whole: bool | None

    def read(self) -> Samples:
        few_shot = self.few_shot
        annotations = read_annotations(
            self.file,
            few_shot.reader.native,
            few_shot.scene.image[0],
            *self.reading,
            with_review=True,
        )
        # A class that the last round had is no slip, however few samples it has.
        meant = self.meant + [name for name in self.run.colours if name in annotations.names]
        samples = samples_of(annotations, few_shot.known, meant, self.run.colours, self.objects)
        grain = few_shot.reader.native.width / few_shot.reader.grid.width
        samples = with_dabs_as_spots(samples, grain, self.file)
        report_findings(samples.notes)
        # The file may mark a class before it has outlines, but one that is asked for needs them.
        for name in (name for name in samples.objects if name not in few_shot.outlined(samples)):
            if folded(name) in map(folded, self.objects):
                raise InputError(f"{self.file}: {lacking_outline(name)}")
            note(f"{self.file}: {lacking_outline(name)}")
        return samples

    @cached_property
    def _object_session(self) -> ObjectSession:
        return ObjectSession(self.few_shot)

    def learn(self, samples: Samples, go_on: Callable[[], None] = lambda: None) -> None:
        self.run.check_features()
        if self.few_shot.fallback:
            note(self.few_shot.fallback)
        last = self.few_shot.learn(samples, self.file)
        for line in self._report(last):
            note(line)
        if said := update_dataset(self.run, self.few_shot, samples).summary:
            note(f"{self.run.path}: {said}")
        names, had_objects = self.few_shot.outlined(samples), self.run.is_ours(OBJECTS)
        objects = self._object_session.learn(last, names) if names else None
        suggestions = self.few_shot.suggestions(last, self.suggest)
        polygons = self.run.is_ours(POLYGONS)  # from `label`; they follow the map
        self._write(
            ResultWriter(self.run, self.few_shot, last, suggestions, polygons, go_on, objects)
        )
        if had_objects and not objects:
            note(f"{self.run.path / OBJECTS}: is removed, as this round has no --objects")
        if self.few_shot.fallback:
            note(self.few_shot.fallback)

    def _report(self, last: FewShotFit) -> list[str]:
        names, ids = last.metadata.table.names, last.samples.ids
        lines = ["samples: " + ", ".join(f"{name} {count}" for name, count in last.counts.items())]
        if blank := len(last.fit.patch_samples.blank):
            why = "lie on the image's nodata, and are not used"
            lines.append(f"{self.file}: {blank} sample(s) {why}")
        if len(ids) - blank > len(last.used):
            lines.append(
                f"{self.file}: {len(last.used)} of its {len(ids)} samples are learnt from, taken "
                f"from all over the image, as a round has room for {MOST} spots; `init --samples` "
                "trains on all"
            )
        if doubted := last.fit.looks_like:
            pairs = (
                f"{ids[own]} ({names[last.samples.classes[own]]}, looks like {names[other]})"
                for own, other in doubted.items()
            )
            lines.append(
                f"these samples contradict the others: {listing(pairs)}. If they are right, mark "
                f"more like them. {self.run.path / TAUGHT_SAMPLES} shows them under `looks_like`"
            )
        return lines

    def _write(self, writer: ResultWriter) -> None:
        features, path, last = self.few_shot.features, self.run.map, writer.last
        windows, seen = (
            features.windows,
            sorted({*features.surveyed, *last.fit.patch_samples.places}),
        )
        count = len(windows.places)
        whole = count <= WHOLE_WINDOWS if self.whole is None else self.whole
        stages = {"whole": features.reader.require_region()} if whole else {}
        if not whole or count - len(features.store.cache) > WORTH_A_GLIMPSE:
            stages = {"in part": [box for box in map(windows.alone, seen) if box.area]} | stages
        for number, (stage, regions) in enumerate(stages.items()):
            changed = writer.write(regions, stage, model=number == 0)
            if number == 0 and changed is not None:
                note(f"{changed:.1%} of the map changed")
            if number == 0 and (places := len(writer.suggestions.points)):
                note(f"{self.run.path / NEXT}: has {places} places to mark next")
            if counts := self.run.last["objects"]:
                where = (
                    ""
                    if stage == "whole"
                    else ", but only from around your samples and some other places"
                )
                found = ", ".join(f"{name} {count:,}" for name, count in counts.items())
                note(f"{self.run.path / OBJECTS}: has {found}, with your outlines{where}")
            if stage != "whole":
                rest = "the rest follows" if whole else "--whole or `predict` maps all of it"
                note(f"{path}: shows the ground around the samples and some other places; {rest}")

    def watch(self) -> None:
        note(f"watching {self.file}; Ctrl+C ends that")
        done: object = None
        while True:
            stamps = self._settled()
            if stamps == done:
                continue
            done = stamps
            self.few_shot.provenance.check()
            try:
                self.learn(self.read(), partial(self._check_current, stamps))
                note("waiting for the next save")
            except Cancelled:
                note("the samples have changed, so this map is dropped")
            except FileBusy as error:
                note(f"{error}; trying again")
                done = None
            except InputError as error:
                note(f"error: {error}\nthe last good run stays; waiting for the next save")

    def _check_current(self, stamps: object) -> None:
        if saved_state(self.file) != stamps:
            raise Cancelled

    def _settled(self) -> object:
        """Return the file's stamps once they have stopped changing."""
        before, now = object(), saved_state(self.file)
        while now != before:
            time.sleep(POLL_SECONDS)
            before, now = now, saved_state(self.file)
        return now
