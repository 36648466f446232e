"""Round after round of learning the single objects of one image."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial

import numpy as np
import shapely

from rsseg_tf.errors import InputError
from rsseg_tf.outlining.overlaps import REJECTED, Found, overlaps, suppressed
from rsseg_tf.outlining.prompts import longer_side
from rsseg_tf.outlining.proposals import Proposal, Proposer
from rsseg_tf.outlining.ranking import LEAST_CONFIDENCE, Examples, fit_ranker
from rsseg_tf.outlining.search import Cell, Search, level_of, proposals_in
from rsseg_tf.outlining.windows import Window
from rsseg_tf.raster.grids.box_shapes import outline_of
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.saved.metadata import ModelMetadata
from rsseg_tf.saved.ranker import Ranker
from rsseg_tf.support.console import progress
from rsseg_tf.teaching.learning.head import HeadFit
from rsseg_tf.teaching.objects.examples import given_objects, lacking_outline, others_than, some_of
from rsseg_tf.teaching.preview import Preview
from rsseg_tf.teaching.session import FewShotFit, FewShotSession
from rsseg_tf.vector.shapes.coordinates import repaired

KEPT = 128  # windows whose masks stay in memory, of up to 3 MB each
UNDECIDED = 0.4  # the confidence of the proposal whose answer helps most


class ObjectFit:
    """The objects of one round. One thread may `search`, and any may ask for what is found."""

    def __init__(self, last: FewShotFit, search: Search, given: Found, searched: set[Cell]) -> None:
        """`searched` are the cells of all rounds, to which this one adds."""
        self.last, self.finder, self.given, self._searched = last, search, given, searched
        self._others = {kind: others_than(last.samples, kind) for kind in search.rankers}
        self._rejected = repaired(last.samples.rejected)
        self._cells: dict[Cell, Found] = {}
        self._merged = lru_cache(1)(self._merge)

    @property
    def metadata(self) -> ModelMetadata:
        """That of the taught model, with all that `predict` needs to find the objects."""
        own, table = self.last.metadata, self.last.metadata.table
        rankers = {table.names[kind]: ranker for kind, ranker in self.finder.rankers.items()}
        marked = (
            c.model_copy(update={"objects": c.objects or c.name in rankers}) for c in table.classes
        )
        learnt = {
            "table": table.model_copy(update={"classes": tuple(marked)}),
            "rankers": own.rankers | rankers,
            "min_confidence": own.min_confidence | dict.fromkeys(rankers, LEAST_CONFIDENCE),
        }
        return own.model_copy(update=learnt)

    def missing(self, view: Box | None = None) -> list[Cell]:
        """Return the cells of a view, or of the image, that are yet to search; from the middle."""
        box = view or self.finder.outliner.pyramid.native.box
        bounds = (box.left, box.top, box.right, box.bottom)
        middle = np.reshape(bounds, (2, 2)).mean(0)
        cells = [cell for cell in self.finder.cells(bounds) if cell not in self._cells]
        return sorted(
            cells, key=lambda c: math.dist(middle, np.reshape(c.window.core, (2, 2)).mean(0))
        )

    @property
    def known(self) -> list[Cell]:
        """The missing cells that an earlier round has searched, which cost little."""
        cells = self._searched.copy() - self._cells.copy().keys()
        return sorted(c for c in cells if self.finder.levels.get(c.kind) == c.window.level)

    def search(self, cell: Cell) -> None:
        self._cells[cell] = self.objects_of(cell)
        self._searched.add(cell)

    def objects_of(self, cell: Cell) -> Found:
        """Return the proposals of a cell that neither a sample nor a better one rules out."""
        if cell in self._cells:
            return self._cells[cell]
        found = self.unrejected(self.finder.candidates(cell))
        is_other = overlaps(found.shapes, self._others[cell.kind]).clashing(len(found.ids))
        return suppressed(found.only(~is_other), self.given.shapes)

    def unrejected(self, found: Found) -> Found:
        samples = self.last.samples
        pairs = overlaps(found.shapes, self._rejected)
        is_meant = found.classes[pairs.ours] == samples.rejected_classes[pairs.theirs]
        rejected = pairs.ours[is_meant & (pairs.iou > REJECTED)]
        return found.only(~np.isin(np.arange(len(found.ids)), rejected))

    def overruled(self, found: Found) -> np.ndarray:
        """Return which proposals lie in a finished area, where all objects are outlined."""
        inside = shapely.intersection(found.shapes, self.last.samples.finished)
        return shapely.area(inside) > shapely.area(found.shapes) / 2

    def _merge(self, cells: frozenset[Cell]) -> Found:
        # Giving way to its neighbours may leave a proposal as the one that was rejected.
        found = self.unrejected(suppressed(Found.joined(self._cells[own] for own in sorted(cells))))
        return found.only(~self.overruled(found))

    def found(self, view: Box | None = None) -> Found:
        """Return the user's objects, and those of the cells that are searched."""
        found = self._merged(frozenset(self._cells.copy()))
        return _in(
            Found.joined([self.given, found.only(found.confidence >= LEAST_CONFIDENCE)]), view
        )

    def questions(self, count: int = 1, view: Box | None = None) -> Found:
        """Return the proposals to accept or reject next, the best first."""
        return most_doubtful(_in(self._merged(frozenset(self._cells.copy())), view), count)


def most_doubtful(found: Found, count: int) -> Found:
    return found.only(np.argsort(np.abs(found.confidence - UNDECIDED), kind="stable")[:count])


def _in(found: Found, view: Box | None) -> Found:
    if view is None:
        return found
    return found.only(shapely.intersects(outline_of(view), found.shapes))


class ObjectSession:
    """It keeps SAM's proposals from round to round, so that an answer only ranks them anew."""

    def __init__(self, few_shot: FewShotSession) -> None:
        self._few_shot, self._outliner = few_shot, few_shot.outliner
        self._proposer, self._searched = Proposer(self._outliner, KEPT), set[Cell]()
        self._features = lru_cache(1024)(self._features_of)
        self._mapped: tuple[HeadFit, Callable[[Cell], list[Proposal]]] | None = None

    def learn(
        self, last: FewShotFit, names: Iterable[str], preview: Preview | None = None
    ) -> ObjectFit:
        """Learn the single objects of some classes. Each needs an outline.

        `preview` is that of `last`, if the caller has one.
        """
        features, table = self._few_shot.features, last.metadata.table
        grain = float(features.windows.zoom.prod() ** -0.5)
        if self._mapped is None or self._mapped[0] is not last.fit:
            sampler = (preview or Preview(features, table, last.fit.head, KEPT)).sampled
            self._mapped = last.fit, lru_cache(KEPT)(partial(proposals_in, self._proposer, sampler))
        proposals = self._mapped[1]
        kinds = [table.names.index(name) for name in names]
        given, is_drawn = given_objects(last.samples, kinds, self._outliner.pyramid.native.box)
        self._outliner.sam.load()

        def ranker_of(kind: int) -> Ranker:
            own = given.classes == kind
            # Accepted outlines have no say in the scale, as another would need new embeddings.
            sized = given.shapes[own & is_drawn if (own & is_drawn).any() else own]
            if not len(sized) and table.names[kind] in last.metadata.rankers:
                return last.metadata.rankers[table.names[kind]]  # of the model that is corrected
            size = float(np.median([longer_side(own.bounds) for own in sized] or [1]))
            level = level_of(self._outliner, size)
            examples = self._examples(last, kind, some_of(given.shapes[own]), level)
            windows = self._windows([*examples.outlines, *examples.rejected], level)
            near = []
            with progress("looking at the outlines", len(windows)) as advance:
                for window in windows:
                    near += proposals(Cell(kind, window))
                    advance()
            return fit_ranker(examples, near, size, grain)

        rankers = {kind: ranker_of(kind) for kind in kinds}
        return ObjectFit(
            last, Search(self._outliner, proposals, rankers, grain), given, self._searched
        )

    def _examples(self, last: FewShotFit, kind: int, outlines: np.ndarray, level: int) -> Examples:
        samples, features = last.samples, [self._features(own, level) for own in outlines]
        if not any(features):
            raise InputError(lacking_outline(samples.table.names[kind]))
        owners = np.repeat(np.arange(len(outlines)), list(map(len, features)))
        rejected = repaired(samples.rejected[samples.rejected_classes == kind])
        rejected = some_of(rejected[shapely.area(rejected) > 0])
        seen = np.array([row for own in features for row in own])
        return Examples(outlines, seen, owners, rejected, others_than(samples, kind))

    def _windows(self, shapes: Sequence[shapely.Geometry], level: int) -> list[Window]:
        """Return those in which the shapes lie most central, at both scales."""
        levels = [own for own in (level, level + 1) if own in self._outliner.pyramid.levels]
        return sorted({self._outliner.window_for(s.bounds, own) for s in shapes for own in levels})

    def _features_of(self, outline: shapely.Polygon, level: int) -> list[np.ndarray]:
        """SAM's features differ between the scales, so an example has some for each."""
        windows = self._windows([outline], level)
        whole = [own for own in windows if own.margin(outline.bounds) >= 0] or windows[-1:]
        found = (self._proposer.features_of(outline, window) for window in whole)
        return [own for own in found if own is not None]
