"""The figures of a summary, and its rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

WHOLE = "all"  # the zone, if none are given
Row = dict[str, Any]


@dataclass(frozen=True)
class Column:
    """One measure of one class, for each zone. It is NaN where it does not apply."""

    name: str
    measure: str
    values: np.ndarray


@dataclass(frozen=True)
class Figures:
    """What was measured. Each array has a value for each zone."""

    zones: list[str]
    has_zones: bool
    in_metres: bool
    mapped: dict[str, np.ndarray]  # the area of each class of the maps
    unmapped: np.ndarray  # without maps, the whole zone
    outlined: dict[str, np.ndarray]  # the area of each other class that has polygons
    counts: dict[str, np.ndarray]

    @property
    def area_key(self) -> str:
        return "area_m2" if self.in_metres else "area"

    @cached_property
    def unmapped_name(self) -> str:
        name = "unmapped"
        while name in self.mapped or name in self.counts:
            name = f"({name})"
        return name

    @cached_property
    def columns(self) -> list[Column]:
        mapped = sum(self.mapped.values(), np.zeros(len(self.zones)))
        whole = mapped + self.unmapped
        seen = mapped if self.mapped else whole  # the ground that was looked at
        is_seen = (seen > 0) | (not self.mapped and not self.has_zones)

        def share(areas: np.ndarray, of: np.ndarray) -> np.ndarray:
            return np.divide(areas, of, out=np.full(len(of), np.nan), where=of > 0).round(9)

        columns = []
        for name in {**self.mapped, **self.counts}:
            own, areas = {}, self.mapped.get(name, self.outlined.get(name))
            if areas is not None:
                areas = np.where(is_seen | (areas > 0), areas, np.nan)
                own[self.area_key] = areas.round(6) + 0.0
                # Polygons may lie on any class of the maps, so they are no share of those.
                if name in self.mapped or (self.has_zones and not self.mapped):
                    own["share"] = share(areas, seen) + 0.0
                if self.mapped or self.has_zones:
                    own["zone_share"] = share(areas, whole) + 0.0
            if (counts := self.counts.get(name)) is not None:
                own["count"] = np.where(is_seen | (counts > 0), counts, np.nan)
            columns += [Column(name, measure, values) for measure, values in own.items()]
        if self.mapped or not self.counts:
            unmapped = np.where(self.unmapped > 1e-9 * whole, self.unmapped, 0)
            columns.append(Column(self.unmapped_name, self.area_key, unmapped.round(6)))
            columns.append(Column(self.unmapped_name, "zone_share", share(unmapped, whole)))
        return columns

    @cached_property
    def keys(self) -> list[str]:
        """Those that any row may have."""
        used = {own.measure for own in self.columns}
        measures = (self.area_key, "share", "zone_share", "count")
        return ["zone", "class", *(own for own in measures if own in used)]

    def rows(self) -> Iterator[Row]:
        """Yield a row for each zone and class. Unmapped ground has one only where there is any."""
        for index, zone in enumerate(self.zones):
            rows = dict[str, Row]()
            for own in self.columns:
                if (value := own.values.item(index)) == value:
                    row = rows.setdefault(own.name, {"zone": zone, "class": own.name})
                    row[own.measure] = int(value) if own.measure == "count" else value
            if len(rows) > 1 and not rows.get(self.unmapped_name, {}).get(self.area_key):
                rows.pop(self.unmapped_name, None)
            yield from rows.values()
