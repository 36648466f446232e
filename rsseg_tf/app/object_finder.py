"""The objects that follow from the last fit, searched for where the user looks."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsseg_tf.app.brush import rings_of
from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.outline_tool import OutlineTool
from rsseg_tf.app.task import Task, explained
from rsseg_tf.outlining.overlaps import Found
from rsseg_tf.outlining.search import Cell
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.console import watching_progress
from rsseg_tf.teaching.maps import Cancelled
from rsseg_tf.teaching.objects.session import ObjectFit, ObjectSession
from rsseg_tf.teaching.preview import Preview
from rsseg_tf.teaching.session import FewShotFit, FewShotSession

SHOWN = 2000  # objects of a view that the page draws
CAUGHT_UP = 64  # cells that each new fit searches again
LEARNING, SEARCHING = "learning the objects", "searching this view for objects"
NO_NETWORK = "no objects can be found without the network that outlines; the Outline tool says why"


class ObjectState(NamedTuple):
    """What is known of the objects of `last`. Without a `fit`, there can be none."""

    last: FewShotFit | None = None
    fit: ObjectFit | None = None
    problem: str | None = None
    lacks_network: bool = False
    counts: dict[str, tuple[int, int]] | None = None  # all objects and the user's own, by class
    searched: float = 0  # the share of the windows


class _Overtaken(Exception):
    """There is a newer stroke to learn. SAM's work so far is kept."""


class ObjectFinder:
    """The learner's thread calls `advance`, and any thread may ask for the rest.

    A new fit takes the place of the old one once it has caught up with it.
    """

    def __init__(
        self,
        few_shot: FewShotSession,
        tool: OutlineTool,
        classes: ClassList,
        is_overtaken: Callable[[], bool],
    ) -> None:
        self._few_shot, self._tool, self._classes = few_shot, tool, classes
        self._session, self._is_overtaken = ObjectSession(few_shot), is_overtaken
        self.state = self._coming = ObjectState()
        self.shown = 0
        self._behind: list[Cell] = []  # what the coming fit has to search to catch up
        self._searched, self._cell_counts = 0, dict[object, int]()

    def _is_of(self, state: ObjectState, last: FewShotFit | None) -> bool:
        return state.last is last and not (state.lacks_network and not self._tool.problem)

    def follows(self, last: FewShotFit | None) -> bool:
        return self._is_of(self.state, last)

    def advance(
        self, task: Task, last: FewShotFit | None, preview: Preview | None, view: Box | None
    ) -> bool:
        """Do one step, and return whether there was one. A long one gives way to a new stroke."""

        def tell(label: str, share: float) -> None:
            task.tell(label, share)
            if self._is_overtaken():
                raise _Overtaken

        try:
            with watching_progress(tell):
                return self._advance(task, last, preview, view)
        except _Overtaken:
            return True
        except Cancelled:
            raise
        except Exception as error:
            self._publish(ObjectState(last, problem=explained(error)))
            return True

    def _advance(
        self, task: Task, last: FewShotFit | None, preview: Preview | None, view: Box | None
    ) -> bool:
        if not self._is_of(self._coming, last):
            return self._learn(task, last, preview, view)
        if (fit := self._coming.fit) is None:
            return False
        if not (cells := self._behind or (fit.missing(view) if view else [])):
            return False
        task.tell(LEARNING if self._behind else SEARCHING)
        fit.search(cells[0])
        del cells[0]
        self._searched += 1
        if not self._behind:
            self._publish(self._coming)
        return True

    def _learn(
        self, task: Task, last: FewShotFit | None, preview: Preview | None, view: Box | None
    ) -> bool:
        if not (last and (names := self._few_shot.outlined(last.samples))):
            self._publish(ObjectState(last))
        elif self._tool.problem:
            self._publish(ObjectState(last, problem=NO_NETWORK, lacks_network=True))
        elif self._tool.is_loaded:
            task.tell(LEARNING)
            self._coming = ObjectState(last, fit := self._session.learn(last, names, preview))
            self._behind, self._searched = _nearest(fit.known, view), 0
            if not self._behind:
                self._publish(self._coming)
        else:
            self._tool.want()
            return False
        return True

    def _publish(self, state: ObjectState) -> None:
        if fit := state.fit:
            found, names, counts = fit.found(), fit.metadata.table.names, {}
            for kind in fit.finder.levels:
                given = found.given[found.classes == kind]
                counts[names[kind]] = (len(given), int(given.sum()))
            if (scales := tuple(fit.finder.levels.values())) not in self._cell_counts:
                self._cell_counts[scales] = len(fit.finder.cells())
            searched = self._searched / max(1, self._cell_counts[scales])
            state = state._replace(counts=counts, searched=searched)
        self.state = self._coming = state
        self.shown += 1

    def within(self, view: Box) -> dict[str, Any]:
        """Return the objects that meet a view, and that the user has not given."""
        if (state := self.state).fit is None:
            return {"objects": [], "is_all": True, "is_searched": True}
        is_searched, found = not state.fit.missing(view), state.fit.found(view)
        rows = np.flatnonzero(~found.given)
        nearest = rows[np.argsort(shapely.distance(_middle(view), found.shapes[rows]))[:SHOWN]]
        objects = self._listed(state, found, nearest.tolist())
        return {"objects": objects, "is_all": len(rows) <= SHOWN, "is_searched": is_searched}

    def questions(self, count: int) -> list[dict[str, Any]]:
        if (state := self.state).fit is None:
            return []
        found = state.fit.questions(count)
        return self._listed(state, found, range(len(found.ids)))

    def _listed(
        self, state: ObjectState, found: Found, rows: Iterable[int]
    ) -> list[dict[str, Any]]:
        assert state.last is not None
        ids = [self._classes.id_of(name) for name in state.last.metadata.table.names]
        return [
            {
                "id": str(found.ids[at]),
                "class_id": ids[found.classes[at]],
                "rings": rings_of(found.shapes[at]),
            }
            for at in rows
        ]


def _middle(view: Box) -> shapely.Point:
    return shapely.Point((view.left + view.right) / 2, (view.top + view.bottom) / 2)


def _nearest(cells: list[Cell], view: Box | None) -> list[Cell]:
    """Return as many as an answer can wait for. The others are searched when they are seen."""
    if view:
        middle = _middle(view)
        cells = sorted(cells, key=lambda own: middle.distance(shapely.box(*own.window.core)))
    return cells[:CAUGHT_UP]
