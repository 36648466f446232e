"""python -m benchmarks.few_objects DATASET: every object from eight outlines and thirty answers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import shapely
from sklearn.linear_model import LogisticRegression
from typer import Argument, Option

import rsseg_tf
from benchmarks.pretend_user import RADIUS
from benchmarks.timers import Rows
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.errors import InputError
from rsseg_tf.evaluation.object_matches import LEAST_IOU, outcomes
from rsseg_tf.evaluation.objects import CRUMB
from rsseg_tf.outlining.overlaps import overlaps
from rsseg_tf.outlining.ranking import cues_of, wholeness
from rsseg_tf.outlining.search import Cell, windows_of
from rsseg_tf.raster.classes import ClassTable
from rsseg_tf.raster.grids.grid import Grid
from rsseg_tf.raster.scene import Scene, VectorLabel
from rsseg_tf.saved.ranker import Cues
from rsseg_tf.support.console import note, table
from rsseg_tf.teaching.learning.samples import Samples
from rsseg_tf.teaching.objects.session import ObjectFit, ObjectSession
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.vector.shapes.coordinates import into_pixels, onto_image, repaired
from rsseg_tf.vector.shapes.layers import open_layer
from rsseg_tf.vector.shapes.roles import Role

OUTLINES, SPOTS, ANSWERS = 8, 10, 20
AT_ONCE = 5  # answers between two rounds
TABLE = ClassTable.from_names(["other", "object"])
WAYS = (
    f"{OUTLINES} outlines and {SPOTS} spots of other ground",
    f"and {ANSWERS} proposals accepted or rejected",
    f"or {ANSWERS} spots at the suggested places",
)


class Mark(NamedTuple):
    shape: shapely.Geometry
    kind: int
    role: Role


class Counts(NamedTuple):
    found: int
    true: int
    predicted: int


def true_objects(scene: Scene, grid: Grid) -> np.ndarray:
    """Return every labelled object on the image, also those that its edge cuts."""
    if not isinstance(label := scene.label, VectorLabel):
        raise InputError(f"{scene.id}: this needs a file of polygons as its label")
    layer = open_layer(label.path, label.layer)
    shapes = repaired(
        into_pixels(onto_image(layer.read().shapes, layer.crs, grid, label.path), grid)
    )
    shapes = repaired(shapely.intersection(shapes, shapely.box(0, 0, grid.width, grid.height)))
    return shapes[shapely.area(shapes) > CRUMB]


class Trial:
    """The true objects of one image in the place of a user."""

    def __init__(self, few_shot: FewShotSession, truth: np.ndarray) -> None:
        self.few_shot, self.truth, self._session = few_shot, truth, ObjectSession(few_shot)
        self._radius = RADIUS * few_shot.reader.native.width / few_shot.reader.grid.width
        self._ground = shapely.union_all(truth)

    def _spot(self, point: shapely.Point) -> Mark:
        radius = np.clip(point.distance(self._ground.boundary) - 0.5, 1, self._radius)
        return Mark(point.buffer(radius), int(self._ground.contains(point)), Role.SPOT)

    def first(self, seed: int) -> list[Mark]:
        """Outline random objects that the image shows whole, and mark random other ground."""
        rng, reader = np.random.default_rng(seed), self.few_shot.reader
        whole = self.truth[shapely.within(self.truth, reader.region.outline.buffer(-1))]
        marks = [Mark(own, 1, Role.OUTLINE) for own in rng.choice(whole, OUTLINES, replace=False)]
        known = reader.has_data(reader.native.box)
        while len(marks) < OUTLINES + SPOTS:
            row, column = rng.integers(known.shape)
            point = shapely.Point(column + 0.5, row + 0.5)
            if known[row, column] and point.distance(self._ground) > self._radius:
                marks.append(self._spot(point))
        return marks

    def learn(self, marks: Sequence[Mark]) -> ObjectFit:
        kept = [mark for mark in marks if mark.role.is_sample]
        rejected = np.array([mark.shape for mark in marks if not mark.role.is_sample], object)
        shapes, classes, roles = (np.array(own, object) for own in zip(*kept, strict=True))
        samples = Samples(
            shapes, classes.astype(int), list(map(str, range(len(kept)))), TABLE, [], "", roles,
            ("object",), rejected, np.ones(len(rejected), int),
        )  # fmt: skip
        fit = self._session.learn(self.few_shot.learn(samples, "the marks"), samples.objects)
        for cell in fit.missing():
            fit.search(cell)
        return fit

    def answers(self, fit: ObjectFit) -> list[Mark]:
        """Accept a proposal, as it is, if it would count as found."""
        asked = fit.questions(AT_ONCE).shapes
        pairs = overlaps(asked, self.truth)
        right = pairs.ours[pairs.iou >= LEAST_IOU]
        roles = [Role.ACCEPTED if at in right else Role.REJECTED for at in range(len(asked))]
        return [Mark(shape, 1, role) for shape, role in zip(asked, roles, strict=True)]

    def spots(self, fit: ObjectFit) -> list[Mark]:
        points = self.few_shot.suggestions(fit.last, 2 * AT_ONCE).points
        return list(map(self._spot, shapely.points(points)))

    def counts(self, fit: ObjectFit) -> Counts:
        """Leave out each object that is outlined, accepted or marked, with its own polygon.

        One whose proposal was rejected is still to be found.
        """
        samples, found = fit.last.samples, fit.found()
        is_told = outcomes(self.truth, fit.given.shapes)[0] == "found"
        spots = shapely.centroid(samples.shapes[samples.of_objects & ~samples.outlines])
        is_told[shapely.STRtree(self.truth).query(spots, "within")[1]] = True
        predicted = found.shapes[~found.given]
        predicted = predicted[outcomes(self.truth[is_told], predicted)[1] != "found"]
        of_true = outcomes(self.truth[~is_told], predicted)[0]
        return Counts(int(np.sum(of_true == "found")), len(of_true), len(predicted))

    def course(self, seed: int) -> Iterator[ObjectFit]:
        """Yield the last round of each of the `WAYS`."""
        yield (begun := self.learn(first := self.first(seed)))
        for more, rounds in (
            (self.answers, ANSWERS // AT_ONCE),
            (self.spots, ANSWERS // AT_ONCE // 2),
        ):
            marks, fit = first, begun
            for _ in range(rounds):
                fit = self.learn(marks := marks + more(fit))
            yield fit

    def cues(self, fit: ObjectFit) -> tuple[np.ndarray, np.ndarray]:
        """Return the cues of all proposals that no outline rules out, and how whole each is."""
        search = fit.finder
        windows = {own for c in search.cells() for own in windows_of(search.outliner, c.window)}
        proposals = [own for w in sorted(windows) for own in search.proposals(Cell(1, w))]
        polygons, ious = np.array([own.polygon for own in proposals]), np.zeros(len(proposals))
        pairs = overlaps(polygons, self.truth)
        np.maximum.at(ious, pairs.ours, pairs.iou)
        is_open = ~overlaps(polygons, fit.given.shapes).clashing(len(polygons))
        cues = np.transpose(cues_of(search.rankers[1], proposals, search.grain))
        return cues[is_open], wholeness(ious[is_open])


def trials(dataset: Dataset, split: str) -> Iterator[tuple[str, Trial]]:
    """Each image is taken whole, also where the split has only a block of it."""
    for scene in {own.image: own for own in dataset.split(split, labelled=True)}.values():
        with ExitStack() as stack:
            few_shot = FewShotSession(stack, scene.image, {"bands": dataset.bands}, kept=128)
            yield scene.image[0].stem, Trial(few_shot, true_objects(scene, few_shot.reader.native))


def fitted_weights(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """Fit the ranker's prior. Each part counts the same."""
    cues, targets = map(np.concatenate, zip(*parts, strict=True))
    shares = np.concatenate([np.full(len(own), 1 / len(own) / len(parts)) for _, own in parts])
    mean, std = cues.mean(0), cues.std(0)
    model = LogisticRegression(C=1000).fit(
        np.tile((cues - mean) / std, (2, 1)),
        np.repeat([1, 0], len(cues)),
        np.concatenate([shares * targets, shares * (1 - targets)]),
    )
    weights = model.coef_[0] / std
    values = np.append(weights, model.intercept_[0] - weights @ mean).round(2).tolist()
    return dict(zip((*Cues._fields, "bias"), values, strict=True))


def _row(way: str, place: str, counts: np.ndarray) -> tuple[str, ...]:
    """`counts` are (seeds, 3)."""
    found, true, predicted = counts.T
    f1 = 2 * found / (true + predicted)
    shares = (found.sum() / max(predicted.sum(), 1), found.sum() / true.sum(), f1.mean())
    spread = f"{f1.min():.2f} to {f1.max():.2f}"
    return way, place, f"{true.mean():.0f}", *(f"{own:.3f}" for own in shares), spread


def command(
    dataset: Annotated[Path, Argument(help="A dataset file whose labels are polygons.")],
    split: Annotated[str, Option(help="train to choose settings; test only at the end.")] = "train",
    seeds: Annotated[int, Option(min=1, help="How many choices of the first samples.")] = 3,
    fit: Annotated[bool, Option(help="Also fit the weights of the ranker's cues.")] = False,
) -> None:
    """Let the true labels act as the user, and score the objects that they did not give."""
    results, parts = defaultdict[str, dict[str, list[Counts]]](dict), []
    for place, trial in trials(rsseg_tf.load_dataset(dataset), split):
        for seed in range(seeds):
            for way, last in zip(WAYS, trial.course(seed), strict=True):
                results[way].setdefault(place, []).append(counts := trial.counts(last))
                note(f"{place}, seed {seed}, {way}: {counts}")
                parts += [trial.cues(last)] if fit else []
    rows: Rows = []
    for way, by_place in results.items():
        rows += [_row(way, place, np.array(own)) for place, own in by_place.items()]
        rows.append(_row(way, "all", np.sum(list(by_place.values()), 0)))
    print(table(("samples", "image", "scored", "precision", "recall", "F1", "seeds"), rows, left=2))
    if fit:
        print(fitted_weights(parts))


if __name__ == "__main__":
    run_script(command)
