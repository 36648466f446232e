"""The classes on the page. Each keeps its id when it is renamed, and may have no stroke yet."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from uuid import uuid4

from rsseg_tf.app.page_record import PageClass, page_of
from rsseg_tf.app.requests import Refused
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.raster.class_colours import colours_for, to_hex
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.support import limits
from rsseg_tf.teaching.folder import TaughtRun
from rsseg_tf.vector.shapes.layers import plain_text


class ClassList:
    """`entries` is replaced and never changed, so any thread may hold on to it."""

    def __init__(self, run: TaughtRun, base: ClassTable | None) -> None:
        """`base` are the classes of a model to correct."""
        self._run, self._turn, self.fixed = run, threading.RLock(), base.names if base else []
        self.entries = page_of(run).classes
        colours = dict(zip(base.names, map(to_hex, base.palette), strict=True)) if base else {}
        colours |= {} if self.entries else run.colours
        for name in (name for name in colours if not self.find(name)):
            self.entries += (PageClass(id=uuid4().hex, name=name, color=colours[name]),)
        self.keep(self.entries)

    @property
    def colours(self) -> dict[str, str]:
        return {own.name: own.color for own in self.entries}

    def find(self, name: str) -> PageClass | None:
        return next((own for own in self.entries if folded(own.name) == folded(name)), None)

    def get(self, class_id: str) -> PageClass | None:
        return next((own for own in self.entries if own.id == class_id), None)

    def id_of(self, name: str | None) -> str | None:
        return own.id if name and (own := self.find(name)) else None

    def known(self, class_id: str) -> PageClass:
        if (own := self.get(class_id)) is None:
            raise Refused("that class is gone; another tab may have removed it")
        return own

    def own(self, class_id: str) -> PageClass:
        if (own := self.known(class_id)).name in self.fixed:
            raise Refused(f"“{own.name}” is a class of the model that is being corrected")
        return own

    def fresh(self, name: str, replacing: PageClass | None = None) -> str:
        """Return a name as files will give it back, if a class may take it."""
        text = plain_text(name.encode(errors="replace").decode()) or ""
        if not 0 < len(text) <= limits.NAME_LETTERS:
            raise Refused(f"a class needs a name of 1 to {limits.NAME_LETTERS} letters")
        if (taken := self.find(text)) and taken != replacing:
            raise Refused(f"there is a class “{taken.name}” already")
        return text

    def keep(self, entries: tuple[PageClass, ...]) -> None:
        with self._turn:
            self._run.record_page(classes=[own.model_dump() for own in entries])
            self.entries = entries

    def _with(self, names: dict[str, str]) -> tuple[PageClass, ...]:
        if len(self.entries) + len(names) > limits.CLASSES:
            raise Refused(f"that is beyond the limit of {limits.CLASSES} classes")
        colours = colours_for(list(names.values()), list(self.colours.values()))
        new = zip(names.items(), colours, strict=True)
        return (*self.entries, *(PageClass(id=i, name=name, color=c) for (i, name), c in new))

    def add(self, class_id: str, name: str) -> PageClass:
        with self._turn:
            if not self.get(class_id):
                self.keep(self._with({class_id: self.fresh(name)}))
            return self.known(class_id)

    def include(self, names: Iterable[str]) -> None:
        """Add the classes that a file of samples names. That file is what keeps them."""
        with self._turn:
            if new := {folded(name): name for name in names if not self.find(name)}:
                self.entries = self._with({uuid4().hex: name for name in new.values()})
                with suppress(InputError, RunError):
                    self.keep(self.entries)

    def change(self, class_id: str, **values: str) -> None:
        with self._turn:
            new = self.known(class_id).model_copy(update=values)
            others = (own for own in self.entries if own.id != class_id)
            if "color" in values and (same := [o.name for o in others if o.color == new.color]):
                raise Refused(f"“{same[0]}” has that colour already")
            self.keep(tuple(new if own.id == class_id else own for own in self.entries))

    def restore(self, entry: PageClass, position: int) -> None:
        """Bring back a class as it was, but for a colour that another has taken since."""
        with self._turn:
            if not (self.get(entry.id) or self.find(entry.name)):
                *entries, new = self._with({entry.id: entry.name})
                entries.insert(position, new if entry.color in self.colours.values() else entry)
                self.keep(tuple(entries))

    def remove(self, class_id: str) -> None:
        with self._turn:
            self.keep(tuple(own for own in self.entries if own.id != class_id))
