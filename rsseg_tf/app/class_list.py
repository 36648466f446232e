"""The classes on the page, with their colours. One that has no stroke yet is only known here."""

import json
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

from rsseg_tf.errors import InputError
from rsseg_tf.raster.class_colours import colours_for, to_hex
from rsseg_tf.raster.class_names import folded
from rsseg_tf.raster.classes import ClassTable, Colour
from rsseg_tf.support import limits
from rsseg_tf.support.config import Section, check_format, validate
from rsseg_tf.support.outputs import write_text
from rsseg_tf.vector.shapes.layers import plain_text

FILE, FORMAT = "classes.json", 1


class _Stored(Section):
    format: int
    colors: dict[str, Colour]


def _read(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    try:
        data = dict(json.loads(path.read_text("utf-8-sig")))
    except (ValueError, TypeError):
        raise InputError(f"{path}: is damaged; delete it, which loses only colours") from None
    check_format(data, FORMAT, path)
    return validate(_Stored, data, path).colors


class ClassList:
    """`colours` is replaced and never changed, so any thread may hold on to it."""

    def __init__(self, path: Path, base: ClassTable | None, earlier: Mapping[str, str]) -> None:
        """`base` are the classes of a model to correct, and `earlier` those of the run."""
        self._path, self._turn, self.fixed = path, threading.RLock(), base.names if base else []
        given = dict(zip(base.names, map(to_hex, base.palette), strict=True)) if base else {}
        self.colours = given | (_read(path) or dict(earlier))

    def find(self, name: str) -> str | None:
        return next((own for own in self.colours if folded(own) == folded(name)), None)

    def known(self, name: str) -> str:
        if (own := self.find(name)) is None:
            raise InputError(f"there is no class '{name}'; another tab may have renamed it")
        return own

    def fresh(self, name: str, replacing: str | None = None) -> str:
        """Return a name as files will give it back, if a class may take it."""
        text = plain_text(name.encode(errors="replace").decode()) or ""
        if not 0 < len(text) <= limits.NAME_LETTERS:
            raise InputError(f"a class needs a name of 1 to {limits.NAME_LETTERS} letters")
        if (taken := self.find(text)) not in (None, replacing):
            raise InputError(f"there is a class '{taken}' already")
        return text

    def own(self, name: str) -> str:
        if (own := self.known(name)) in self.fixed:
            raise InputError(f"'{own}' is a class of the model that is being corrected")
        return own

    def _keep(self, colours: dict[str, str]) -> None:
        stored = _Stored(format=FORMAT, colors=colours)
        write_text(self._path, stored.model_dump_json(indent=2) + "\n")
        self.colours = stored.colors

    def include(self, names: Iterable[str]) -> None:
        with self._turn:
            new = list({folded(name): name for name in names if not self.find(name)}.values())
            if len(self.colours) + len(new) > limits.CLASSES:
                raise InputError(f"that is beyond the limit of {limits.CLASSES} classes")
            if new:
                colours = colours_for(new, list(self.colours.values()))
                self._keep(self.colours | dict(zip(new, colours, strict=True)))

    def rename(self, old: str, new: str) -> None:
        with self._turn:
            self._keep({new if name == old else name: own for name, own in self.colours.items()})

    def recolour(self, name: str, colour: str) -> None:
        with self._turn:
            if others := [n for n, own in self.colours.items() if own == colour and n != name]:
                raise InputError(f"'{others[0]}' has that colour already")
            self._keep(self.colours | {name: colour})

    def remove(self, name: str) -> None:
        with self._turn:
            self._keep({own: colour for own, colour in self.colours.items() if own != name})
