"""The run folder of `teach` and `label`: whose it is, and which of its files we may replace."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rsseg_tf.errors import InputError
from rsseg_tf.raster.reading.stamps import local_inputs
from rsseg_tf.saved.runs import TAUGHT_SAMPLES, locked, read_record, write_record
from rsseg_tf.saved.upgrade import RUN_FORMAT
from rsseg_tf.support.findings.finding import current_log
from rsseg_tf.support.outputs import remove, remove_sidecars
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.support.signals import deferred_signals
from rsseg_tf.support.version import VERSION
from rsseg_tf.teaching.provenance import model_digest
from rsseg_tf.teaching.result_files import (
    MAP,
    OBJECTS,
    OPTIONAL,
    QUESTIONS,
    RESULTS,
    fingerprint,
    replace_together,
)
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.teaching.upgrade import FORMAT, upgraded
from rsseg_tf.vector.writing.geopackage import COMPANIONS

RECORD = "run.json"


class TaughtRun:
    """A folder that may be written for `few_shot`: it has no result, or one of the same image.

    `last` is its record. Under `files`, that has the fingerprints of each result as we wrote
    it. Any thread may call.
    """

    def __init__(
        self, path: Path, few_shot: FewShotSession, inputs: Iterable[InputPath], overwrite: bool
    ) -> None:
        self.path, self.map, self._few_shot = path, path / MAP, few_shot
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; a run needs a folder")
        base, grid = few_shot.base, few_shot.reader.native
        given = [
            *local_inputs([*inputs, *few_shot.scene.inputs]),
            *([base.engine.path] if base else []),
        ]
        self._inputs = {file.resolve() for file in given}
        self._check_inputs(name for name in (*RESULTS, RECORD) if name not in OPTIONAL)
        self.image = {
            "image": [file.name for file in few_shot.scene.image[:8]],
            "grid": [grid.height, grid.width, *grid.transform[:6]],
        }
        self._subject = self.image | {"from": base and model_digest(base.engine.path)}
        self._overwrite, self._turn = overwrite, threading.RLock()
        self._released: dict[str, str] = {}  # what --overwrite has given up: the files as they were
        self._earlier: list[Any] = []  # the stops that were silenced for the results that are there
        self.last = self._stored()

    def is_input(self, name: str) -> bool:
        return self.path.resolve() / name in self._inputs

    def _check_inputs(self, names: Iterable[str]) -> None:
        if clash := list(filter(self.is_input, names)):
            raise InputError(
                f"{self.path / clash[0]}: is an input, and this run would replace it; choose "
                "another --out, or copy it"
            )

    def _stored(self) -> dict[str, Any]:
        there = [name for name in (*RESULTS, RECORD) if (self.path / name).exists()]
        taught: Any = {"format": FORMAT} if set(there) <= set(OPTIONAL) else None
        if RECORD in there:
            try:
                taught = (record := read_record(self.path)).get("taught")
                self._earlier = [own for own in record.get("findings", ()) if own.get("silenced")]
            except InputError:
                if not (self._overwrite and TAUGHT_SAMPLES in there):
                    raise
                taught = {"format": FORMAT}
        if not isinstance(taught, dict):
            raise InputError(
                f"{self.path}: holds a {there[0]} that is not from `teach`; choose another --out. "
                "To go on from a trained model, name it with --from"
            )
        base = self._few_shot.base
        taught = upgraded(taught, self.path, base.engine.path if base else None)
        other = [key for key, value in self._subject.items() if taught.get(key, value) != value]
        if other and not self._overwrite:
            what = "with another --from" if other == ["from"] else "on another image"
            raise InputError(
                f"{self.path}: was taught {what}; pass --overwrite to replace it, or choose "
                "another --out"
            )
        if self._overwrite:
            self._released = {
                name: fingerprint(file) for name in there if (file := self.path / name).is_file()
            }
            taught |= {"pretrained": None}  # so that a run without it may take its place
        kept = ("format", "files", "page") if other else taught
        return {key: taught[key] for key in kept if key in taught}

    @contextmanager
    def held(self) -> Iterator[None]:
        """Make the folder, and keep other processes out of it. It goes again if it stays empty."""
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        with locked(self.path):
            self._folder = self.path.stat()
            try:
                yield
            finally:
                with suppress(OSError):
                    if made and {entry.name for entry in self.path.iterdir()} <= {".lock"}:
                        (self.path / ".lock").unlink(missing_ok=True)
                        for folder in made:
                            folder.rmdir()

    def check_place(self) -> None:
        """A new folder of the same name would split the work in two."""
        with suppress(OSError):
            if os.path.samestat(self.path.stat(), self._folder):
                return
        raise InputError(
            f"{self.path}: was moved or deleted; move it back, or run the command again with its "
            "new place as --out"
        )

    @property
    def colours(self) -> dict[str, str]:
        with suppress(LookupError, TypeError, AttributeError):
            return {name: own["color"] for name, own in self.last["classes"].items()}
        return {}

    def check_features(self) -> None:
        """A run that had DINOv2 is not replaced by one that has to do without."""
        few_shot = self._few_shot
        if few_shot.encoder is None and few_shot.fallback and self.last.get("pretrained"):
            raise InputError(f"{self.path}: stays as it is. {few_shot.fallback}")

    def is_ours(self, name: str) -> bool:
        """Whether a result is there, and is as we wrote it."""
        file = self.path / name
        return file.is_file() and fingerprint(file) in self.last.get("files", {}).get(name, ())

    def check_replaceable(self, names: Iterable[str]) -> None:
        self.check_place()
        self._check_inputs(names := list(names))
        for name in names:
            if not os.path.lexists(file := self.path / name) or self.is_ours(name):
                continue
            if not (file.is_file() and fingerprint(file) == self._released.get(name)):
                raise InputError(
                    f"{file}: was changed or put there by someone else, so it is not replaced; "
                    "rename it, or pass --overwrite"
                )

    def record(self, **more: Any) -> None:
        with self._turn:
            self.check_place()
            taught = self.last | self._subject | more
            record = {"format": RUN_FORMAT, "finished": bool(taught.get("mapped"))}
            findings = log.as_data() if (log := current_log()) else []
            findings += [own for own in self._earlier if own not in findings]
            write_record(
                self.path,
                record
                | {"versions": {"rsseg_tf": VERSION}, "taught": taught, "findings": findings},
            )
            self.last = taught

    def record_files(self, fingerprints: dict[str, list[str]], **more: Any) -> None:
        with self._turn:
            self.record(files=self.last.get("files", {}) | fingerprints, **more)

    def record_page(self, **more: Any) -> None:
        """Change what `label` keeps."""
        with self._turn:
            self.record(page=(self.last.get("page") or {}) | more)

    def publish(self, drafts: Path, **more: Any) -> None:
        """Replace the results by those in `drafts`, all or none, and record `more` of them."""
        new = {name: [fingerprint(drafts / name)] for name in RESULTS if (drafts / name).exists()}
        self.check_replaceable(new)
        with self._turn, deferred_signals():
            before = self.last
            old = before.get("files", {})
            either = old | {name: [*old.get(name, ()), *own] for name, own in new.items()}
            self.record(files=either, samples=None)  # after a kill, no result is then current
            try:
                replace_together(drafts, self.path)
            except InputError:  # which comes before any file is moved
                self.last = before
                self.record()
                raise
            self._earlier = []
            for name in (name for name in (OBJECTS, QUESTIONS) if name not in new):
                if self.is_ours(name) and not self.is_input(name):
                    remove(self.path / name)
                    remove_sidecars(self.path / name, COMPANIONS)
            self.record(files=_after(old, new), **more)


def _after(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Polygons and objects that are not from the new map are no result of this run any more."""
    return {name: own for name, own in old.items() if name not in OPTIONAL} | new
