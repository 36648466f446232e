"""python -m benchmarks.few_samples DATASET...: `teach` beside a random forest, round by round."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np
from typer import Argument, Option

import rsseg_tf
from benchmarks.peer_forest import Forest
from benchmarks.pretend_user import Dab, PretendUser
from benchmarks.timers import Rows
from rsseg_tf.cli.shell import run_script
from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note, table
from rsseg_tf.teaching.learning.samples import samples_of
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.vector.shapes.annotations import read_annotations

ROUNDS, EACH = 3, 10
SCORED = 100_000  # pixels of a scene, on a regular grid
WAYS = (
    "forest, where it is unsure",
    "teach, at its suggestions",
    "teach, at random",
    "teach, on the largest errors",
)
# From the dabs so far to their mean IoU, and to the dabs that each way would add.
Round = Callable[[Sequence[Dab]], tuple[float, dict[str, list[Dab]]]]


def _course(one: Round, first: list[Dab], ways: Sequence[str]) -> dict[str, list[float]]:
    begun, scores = one(first), {}
    for way in ways:
        dabs, (score, more) = first, begun
        scores[way] = [score]
        for _ in range(ROUNDS):
            score, more = one(dabs := dabs + more[way])
            scores[way].append(score)
    return scores


def scene_scores(dataset: Dataset, scene: Scene, seeds: int) -> list[dict[str, list[float]]]:
    """Both see every band and the height, at the same pixel size."""
    with ExitStack() as stack:
        file = Path(stack.enter_context(TemporaryDirectory())) / "samples.gpkg"
        few_shot = FewShotSession(stack, scene.image, {"ndsm": scene.ndsm, "bands": dataset.bands})
        reader = few_shot.reader
        zoom = reader.grid.width / reader.native.width
        user = PretendUser(dataset, scene, 1 / zoom)
        if len(user.classes) < 2:
            note(f"{scene.id}: has one class only, and is left out")
            return []
        step = max(1, round((user.truth.size / SCORED) ** 0.5))
        grid, rng = (slice(step // 2, None, step),) * 2, np.random.default_rng(0)
        places = np.indices(user.truth.shape)[:, *grid].reshape(2, -1).T
        forest = Forest(np.nan_to_num(np.moveaxis(reader.read(reader.grid.box)[0], 0, -1)), zoom)

        def score(labels: np.ndarray) -> float:
            own = labels.reshape(user.truth[grid].shape)
            return float(user.ious(own, grid)[user.classes].mean())

        def theirs(dabs: Sequence[Dab]) -> tuple[float, dict[str, list[Dab]]]:
            labels, wanted = forest.round(dabs, places, EACH)
            return score(labels), {WAYS[0]: user.marks(wanted)}

        def ours(dabs: Sequence[Dab]) -> tuple[float, dict[str, list[Dab]]]:
            annotations = read_annotations(user.save(dabs, file), reader.native, scene.image[0])
            last = few_shot.learn(samples_of(annotations, None, user.names), file)
            labels, indices = np.empty_like(user.truth), np.full(256, 255, np.uint8)
            indices[: len(last.metadata.table)] = list(
                map(user.names.index, last.metadata.table.names)
            )
            for box, values, _ in last.predictor.map_scene(reader, [reader.native.box]):
                labels[box.slices] = indices[values]
            suggested = user.marks(few_shot.suggestions(last, EACH).points[:, ::-1])
            more = (suggested, user.anywhere(rng, EACH), user.corrections(labels, EACH))
            return score(labels[grid]), dict(zip(WAYS[1:], more, strict=True))

        firsts = (user.first(np.random.default_rng(seed)) for seed in range(seeds))
        return [_course(theirs, own, WAYS[:1]) | _course(ours, own, WAYS[1:]) for own in firsts]


def _rows(name: str, results: list[dict[str, list[float]]]) -> Rows:
    rows: Rows = []
    for way in WAYS:
        scores = np.array([result[way] for result in results])
        changes = 100 * np.diff(scores)
        losses = f"{np.count_nonzero(changes < -2)} of {changes.size}"
        means = (f"{score:.3f}" for score in scores.mean(0))
        rows.append((name, way, *means, f"{changes.min():+.1f}", losses))
    return rows


def command(
    datasets: Annotated[list[Path], Argument(help="Dataset files.")],
    split: Annotated[str, Option(help="val to choose settings; test only at the end.")] = "val",
    seeds: Annotated[int, Option(min=1, help="How many first samplings of each scene.")] = 3,
) -> None:
    """Let the true labels mark five spots of each class, and then three times ten more."""
    results = defaultdict[str, list[dict[str, list[float]]]](list)
    for file in datasets:
        dataset = rsseg_tf.load_dataset(file)
        name = dataset.name or file.absolute().parent.name
        for scene in dataset.split(split, labelled=True):
            results[name] += (found := scene_scores(dataset, scene, seeds))
            for row in _rows(scene.id, found) if found else ():
                note(" ".join(row))
    results["all"] = [result for own in results.values() for result in own]
    rounds = (f"{EACH * (n + 1)} more" for n in range(ROUNDS))
    header = ("data", "samples", "first", *rounds, "worst round", "rounds that lose over 2")
    print(table(header, [row for pair in results.items() for row in _rows(*pair)], left=2))


if __name__ == "__main__":
    run_script(command)
