"""The kinds of figure that the papers show, drawn from our maps, scores and training histories."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rsseg_tf import crf
from rsseg_tf.crf.settings import read_tuned
from rsseg_tf.datasets.reader import open_labels
from rsseg_tf.experiments.jobs import ScoringJob
from rsseg_tf.plots import panels, plot_scene
from rsseg_tf.raster.classes import IGNORE
from rsseg_tf.raster.grids.boxes import Box, grid_tiles
from rsseg_tf.raster.maps.reader import MapReader
from rsseg_tf.raster.previews import colourise, stretch
from rsseg_tf.raster.reading.image import ImageReader, colour_channels
from rsseg_tf.training.run.folder import Run

Drawn = tuple[Figure, str]  # with the place that it shows, if any


class Patch:
    """The first scene's square whose true classes are most evenly mixed, for any method."""

    def __init__(self, job: ScoringJob, side: int) -> None:
        dataset, split = job.trial.scored_on(job.part)
        scene = dataset.split(split)[0]
        assert scene.label is not None
        self.scene, self.table = scene, dataset.table
        with ExitStack() as stack:
            image = ImageReader(stack, scene.image, [dataset.bands])
            labels = open_labels(stack, scene.label, dataset.table, image.grid)
            mapped = MapReader(stack, self._map_file(job), self.table)

            def mixture(box: Box) -> float:
                scored = labels.read(box)[mapped.read(box) != IGNORE]  # inside the scene's area
                counts = np.bincount(scored, minlength=IGNORE + 1)
                return float(np.log1p(counts[:IGNORE]).sum())

            self.box = max(grid_tiles(image.grid.box, side, 0), key=mixture)
            self.truth, self.bands = labels.read(self.box), image.read(self.box)[0]
        self.picture = stretch(self.bands[list(colour_channels(dataset.bands))].astype(np.float32))

    def _map_file(self, job: ScoringJob) -> Path:
        return job.trial.maps(job.part) / f"{self.scene.id}.tif"

    def of_map(self, job: ScoringJob) -> np.ndarray:
        with ExitStack() as stack:
            return MapReader(stack, self._map_file(job), self.table).read(self.box)

    def drawn(self, views: Mapping[str, np.ndarray], columns: int) -> Drawn:
        """Show the image and the truth, then `views`, which are pictures or class indices."""
        every = {"image": self.picture, "truth": self.truth, **views}
        pictures = {k: v if v.ndim == 3 else colourise(v, self.table) for k, v in every.items()}
        top, left, bottom, right = self.box
        place = f"scene {self.scene.id}, rows {top} to {bottom} and columns {left} to {right}"
        return panels(pictures, self.table, columns), place


def whole_scene(jobs: Sequence[ScoringJob]) -> Drawn:
    trial, part = jobs[0]
    data, split = trial.scored_on(part)
    scene = data.split(split)[0].id
    return plot_scene(data, scene, trial.maps(part) / f"{scene}.tif"), f"scene {scene}"


def side_by_side(jobs: Sequence[ScoringJob]) -> Drawn:
    patch = Patch(jobs[0], 512)
    views = {job.trial.label: patch.of_map(job) for job in jobs}
    return patch.drawn(views, {5: 5, 6: 3, 9: 5, 10: 5}.get(len(views) + 2, 4))


def superpixel_stages(jobs: Sequence[ScoringJob]) -> Drawn:
    """Show Algorithm 1 of Wang et al. 2018. The middle stages are redone on the patch alone."""
    from skimage.segmentation import find_boundaries

    (plain, refined), patch = jobs, Patch(jobs[0], 256)
    tuned = read_tuned(refined.trial.run).get("methods", {}).get("superpixel-crf", {})
    settings = crf.CrfSettings(**tuned.get("settings", {}))
    guide = patch.bands[[n - 1 for n in settings.guide_bands or range(1, len(patch.bands) + 1)]]
    if guide.dtype != np.uint8:
        guide = np.moveaxis(stretch(guide.astype(np.float32)), -1, 0)
    segments = crf.superpixels(guide, settings, (patch.box.top, patch.box.left))
    outlined, before = patch.picture.copy(), patch.of_map(plain)
    outlined[find_boundaries(segments + 1, 1, "outer")] = (255, 220, 0)
    views = {
        "superpixels": outlined,
        "the network's map": before,
        "after the vote in each superpixel": crf.superpixel_vote(
            before, segments, len(patch.table)
        ),
        "after the CRF": patch.of_map(refined),
    }
    return patch.drawn(views, 3)


def class_errors(confusion: np.ndarray) -> np.ndarray:
    """Return each class's errors of commission and of omission, in per cent."""
    totals = np.array([confusion.sum(0), confusion.sum(1)], float)  # mapped, true
    return 100 * (1 - np.diag(confusion) / np.where(totals, totals, np.nan))


def error_bars(jobs: Sequence[ScoringJob], names: Sequence[str]) -> Drawn:
    counts: dict[str, np.ndarray] = {}  # summed over the seeds
    for trial, part in jobs:
        if result := trial.result(part):
            confusion = np.array(result["scores"]["full"]["confusion"])
            counts[trial.label] = confusion + counts.get(trial.label, 0)
    errors = {label: class_errors(each)[:, : len(names)] for label, each in counts.items()}
    figure, width = Figure((12, 4.2), layout="constrained"), 0.8 / len(errors)
    titles = (
        "commission: mapped as the class, but not of it",
        "omission: of the class, but missed",
    )
    for kind, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for index, (label, values) in enumerate(errors.items()):
            places = np.arange(len(names)) - 0.4 + (index + 0.5) * width
            colour = colormaps["tab10"](index % 10)
            axes.bar(places, values[kind], width, label=None if kind else label, color=colour)
            unknown = places[np.isnan(values[kind])]  # no bar there would read as no error
            axes.plot(unknown, 0 * unknown, "x", c=colour, clip_on=False, in_layout=False, zorder=3)
        axes.set_xticks(range(len(names)), names, rotation=20, ha="right", parse_math=False)
        axes.set(title=titles[kind], ylabel=None if kind else "error (%)", axisbelow=True)
        axes.set_xlim(-0.6, len(names) - 0.4)
        axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure, ""


def training_curves(jobs: Sequence[ScoringJob]) -> Drawn:
    """Give each training axes of its own, as losses with other heads or weights do not compare."""
    columns = min(4, len(jobs))
    rows = -(-len(jobs) // columns)
    figure = Figure((max(6.0, 3.4 * columns), 2.6 * rows + 0.3), layout="constrained")
    for index, (trial, _) in enumerate(jobs, 1):
        history = Run(trial.run).history()
        axes = figure.add_subplot(rows, columns, index, xlabel="step")
        axes.set_title(trial.label, fontsize=10)
        axes.locator_params("x", nbins=4, integer=True, min_n_ticks=1)
        axes.grid(alpha=0.3)
        for column, name, colour in (
            ("loss", "training loss", "C0"),
            ("val_overall_accuracy", "validation accuracy", "C1"),
        ):
            if points := [(int(r["step"]), float(r[column])) for r in history if r[column]]:
                own = axes if column == "loss" else axes.twinx()
                own.plot(*zip(*points, strict=True), ".-" if len(points) < 60 else "-", c=colour)
                own.set_ylabel(name, color=colour)
    return figure, ""
