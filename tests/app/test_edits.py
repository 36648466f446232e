"""Two tabs paint, erase, undo and rename while saves fail, against a model of sets of cells."""

import shutil
import sqlite3
from contextlib import ExitStack, suppress
from itertools import count, product
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pyogrio
import pytest
import shapely
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from rsseg_tf.app import requests
from rsseg_tf.app.page_state import page_state
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.session import LabellingSession
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.vector.writing.feature_rows import Table
from tests.app.serving import changed_elsewhere, held
from tests.labelling import GRID
from tests.support import noise, write

CELL, CELLS = 16, list(product(range(4), range(3)))
TABS, CLASSES = st.sampled_from([0, 1]), st.sampled_from(["a", "b", "c"])
FAULTS = st.sampled_from([None, None, "held", "full disk", "lost answer"])


def span(length):
    return st.tuples(st.integers(0, length - 1), st.integers(1, 2)).map(
        lambda own: range(own[0], min(length, sum(own)))
    )


def cells_of(shape):
    cells = frozenset(
        c for c in CELLS if shapely.contains_xy(shape, *((n + 0.5) * CELL for n in c))
    )
    assert shape.area == pytest.approx(len(cells) * CELL**2, rel=0.01)
    return cells


def then_full(replace):
    def failing(*arguments):
        replace(*arguments)
        raise sqlite3.OperationalError("database or disk is full")

    return failing


class Tab:
    def __init__(self):
        self.done, self.undone, self.shown = [], [], {}


class Editing(RuleBasedStateMachine):
    """`strokes` is the model: each stroke's class id and cells, by its number."""

    def __init__(self):
        super().__init__()
        self.stack = stack = ExitStack()
        self.folder = Path(stack.enter_context(TemporaryDirectory()))
        stack.enter_context(patch("rsseg_tf.app.sample_file.WAIT", 0.001))
        stack.enter_context(patch("rsseg_tf.app.learner.Learner._follow"))
        image, options = write(self.folder / "i.tif", noise(3)), {"pretrained": None}
        log = stack.enter_context(keeping_findings())
        self.session = LabellingSession(stack, image, options, self.folder / "run", None, log)
        self.file, self.numbers, self.tabs = self.session.samples.path, count(), (Tab(), Tab())
        self.strokes, self.names = {}, {own: own for own in "abc"}
        for own in self.names:
            self.session.classes.add(own, own)
        self.paint(0, "a", range(2), range(2), None)

    def teardown(self):
        self.stack.close()

    def send(self, edit, schema, fault, /, **content):
        """Send an edit as the page does: again and again, until there is an answer."""
        request = schema(id=str(next(self.numbers)), **content)
        if fault == "lost answer":
            with suppress(Refused):
                self.session.once(edit, request)
        elif fault:
            failing = patch.object(Table, "replace", then_full(Table.replace))
            with suppress(InputError, RunError), held(self.file) if fault == "held" else failing:
                self.session.once(edit, request)
                return request.id  # it had no row to change
            self.the_file_is_what_the_tabs_show()
        self.session.once(edit, request)
        return request.id

    def apply(self, changes):
        before = {number: self.strokes.get(number) for number in changes}
        self.strokes = {n: own for n, own in (self.strokes | changes).items() if own and own[1]}
        return before, {number: self.strokes.get(number) for number in changes}

    @rule(tab=TABS, kind=st.none() | CLASSES, columns=span(4), rows=span(3), fault=FAULTS)
    def paint(self, tab, kind, columns, rows, fault):
        box = shapely.box(*(CELL * n for n in (columns.start, rows.start, columns.stop, rows.stop)))
        content = {"class_id": kind, "class_name": kind, "points": box.exterior.coords[:4]}
        edit = self.send(self.session.editor.paint, requests.Stroke, fault, **content)
        cells = frozenset(product(columns, rows))
        changes = {
            number: (other, own - cells)
            for number, (other, own) in self.strokes.items()
            if other != kind and own & cells
        }
        if kind and (kind, cells) not in self.strokes.values():
            changes[edit] = (kind, cells)
        assert self.session._answers[edit] == bool(changes)
        if changes:
            self.tabs[tab].done.append((edit, *self.apply(changes)))
            self.tabs[tab].undone.clear()

    @rule(tab=TABS, redo=st.booleans(), fault=FAULTS)
    def undo(self, tab, redo, fault):
        source, sink = (self.tabs[tab].done, self.tabs[tab].undone)[:: -1 if redo else 1]
        if not source:
            return
        earlier, before, after = source[-1]
        others = [own for number, own in self.strokes.items() if number not in before]
        covers = any(
            kind != other and cells & theirs
            for (kind, cells), (other, theirs) in product(filter(None, before.values()), others)
        )
        if covers or any(self.strokes.get(number) != own for number, own in after.items()):
            with pytest.raises(Refused, match="in another tab or program"):
                self.send(self.session.editor.undo, requests.Undoing, fault, edit=earlier)
            return
        edit = self.send(self.session.editor.undo, requests.Undoing, fault, edit=earlier)
        source.pop()
        sink.append((edit, *self.apply(before)))

    @rule(kind=CLASSES, fault=FAULTS)
    def rename(self, kind, fault):
        name = f"class {next(self.numbers)}"
        self.send(
            self.session.editor.rename_class, requests.ClassNaming, fault, class_id=kind, name=name
        )
        self.names[kind] = name

    @precondition(lambda self: self.strokes)
    @rule()
    def delete_in_another_program(self):
        changed_elsewhere(
            self.file, "DELETE FROM strokes WHERE fid = (SELECT max(fid) FROM strokes)"
        )
        del self.strokes[max(self.strokes, key=int)]

    @invariant()
    def the_file_is_what_the_tabs_show(self):
        wanted = [(self.names[kind], own) for _, (kind, own) in self.in_order()]
        *_, shapes, (names,) = pyogrio.raw.read(shutil.copy(self.file, self.folder / "seen.gpkg"))
        shapes = shapely.transform(shapely.from_wkb(shapes), GRID.to_pixels)
        assert list(zip(names, map(cells_of, shapes), strict=True)) == wanted
        listed = {own["id"]: own["name"] for own in page_state(self.session)["classes"]}
        assert listed == self.names
        for tab in self.tabs:
            news = self.session.strokes(max(tab.shown, default=0))
            for own in news["features"]:
                shape = shapely.geometry.shape(own["geometry"])
                tab.shown[own["id"]] = (own["properties"]["class_id"], cells_of(shape))
            assert [tab.shown[n] for n in news["serials"]] == [own for _, own in self.in_order()]

    def in_order(self):
        return sorted(self.strokes.items(), key=lambda pair: int(pair[0]))


TestEditing = Editing.TestCase
TestEditing.settings = settings(
    max_examples=settings().max_examples // 3, stateful_step_count=40, phases=[Phase.generate]
)
