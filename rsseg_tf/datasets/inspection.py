"""What `inspect` finds in a dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rsseg_tf.datasets.dataset import Dataset
from rsseg_tf.datasets.statistics import BandStatistics
from rsseg_tf.raster.grids.grid import metres_text
from rsseg_tf.support.console import table
from rsseg_tf.support.findings.finding import Finding


@dataclass
class Inspection:
    """`problems` are the stops that end training or scoring. `notes` include the silenced ones."""

    dataset: Dataset
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    class_counts: dict[str, np.ndarray] = field(default_factory=dict)  # by scene; ignored last
    bands: dict[str, dict[str, BandStatistics]] = field(default_factory=dict)  # by band, by scene
    sheet: Path | None = None
    pixel_sizes: dict[str, float | None] = field(default_factory=dict)  # in metres, by scene
    findings: list[Finding] = field(default_factory=list)  # `problems` and `notes` as records
    point_counts: dict[str, np.ndarray] = field(default_factory=dict)  # by scene, of each class

    @property
    def stops(self) -> list[Finding]:
        """The `problems` as records."""
        return [own for own in self.findings if own.level == "stop" and not own.silenced]

    def as_data(self) -> dict[str, Any]:
        """Return what `--json` prints. `pixels` counts each class, and last what is ignored.

        `points` has the count of each class of points.
        """
        counts = sum(self.class_counts.values(), np.zeros(len(self.dataset.table) + 1, int))
        classes = self.dataset.table
        points = sum(self.point_counts.values(), np.zeros(len(classes), int))
        counted = {classes.names[index]: int(points[index]) for index in classes.point_indices}
        return {
            "findings": [finding.as_data() for finding in self.findings],
            "classes": self.dataset.table.names,
            "pixels": counts.tolist(),
            **({"points": counted} if counted else {}),
            "scenes": {scene_id: own.tolist() for scene_id, own in self.class_counts.items()},
            "sheet": self.sheet and str(self.sheet),
        }

    def summary(self) -> str:
        """Return class shares, counts of points, band ranges and notes as text."""
        data, columns = self.dataset, {}
        for name, ids in data.splits.items():
            known = (self.class_counts[i] for i in ids if i in self.class_counts)
            counts = sum(known, np.zeros(len(data.table) + 1))
            shares = [f"{n / counts.sum():.2%}" if n else "absent" for n in counts]
            columns[f"{name} ({len(ids)})"] = shares
        rows = zip([*data.table.names, "(ignored)"], *columns.values(), strict=True)
        shares_rows = [row for i, row in enumerate(rows) if i not in data.table.point_indices]
        totals = {
            name: sum(scenes.values(), BandStatistics()) for name, scenes in self.bands.items()
        }
        band_rows = [
            [name, *(f"{v:.5g}" for v in (b.low, b.high, b.mean, b.std))]
            for name, b in totals.items()
        ]
        parts = [
            f"{data.path}: {len(data.scenes)} scene(s); pixel size {self._pixel_sizes()}",
            table(["class", *columns], shares_rows),
            table(["points", *columns], self._point_rows()) if data.table.point_indices else "",
            table(["band", "min", "max", "mean", "std"], band_rows),
            "\n".join(
                f"{'silenced' if own.silenced else 'note'}: {own} [{own.code}]"
                for own in self.findings
                if own not in self.stops
            ),
            f"Contact sheet: {self.sheet}" if self.sheet else "",
        ]
        return "\n\n".join(part for part in parts if part)

    def _point_rows(self) -> Iterator[list[str]]:
        classes, splits = self.dataset.table, self.dataset.splits.values()
        for index in classes.point_indices:
            yield [classes.names[index], *(self._count_and_density(index, ids) for ids in splits)]

    def _count_and_density(self, index: int, ids: Sequence[str]) -> str:
        ids = [scene_id for scene_id in ids if scene_id in self.point_counts]
        if not (count := sum(int(self.point_counts[i][index]) for i in ids)):
            return "absent"
        pixels = np.array([self.class_counts[i][:-1].sum() for i in ids], float)
        sizes = np.array([self.pixel_sizes.get(i) or np.nan for i in ids])
        area, unit = pixels @ sizes**2 / 1e4, "ha"
        if np.isnan(area):
            area, unit = pixels.sum() / 1e6, "megapixel"
        if not area:
            return f"{count:,}"
        density = np.format_float_positional(count / area, 3, fractional=False, trim="-")
        return f"{count:,} ({density} per {unit})"

    def _pixel_sizes(self) -> str:
        known = [size for size in self.pixel_sizes.values() if size]
        if not known:
            return "not known"
        text = " to ".join(dict.fromkeys(map(metres_text, (min(known), max(known)))))
        unknown = len(self.pixel_sizes) - len(known)
        return f"{text}, and not known for {unknown}" if unknown else text

    def __repr__(self) -> str:
        problems = "\n".join(own.line for own in self.stops)
        return f"{self.summary()}\n\n{problems or 'No problems found.'}"
