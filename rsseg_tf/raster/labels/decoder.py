"""From label colours or values to class indices, with an account of what did not match."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations
from typing import TypeVar

import numpy as np

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.classes import IGNORE, ClassTable, to_hex, to_rgb
from rsseg_tf.support.findings.finding import Finding

MAX_TOLERANCE = 64.0  # distance in RGB
SURE_DISTANCE = 32.0  # beyond it, a flat patch among exact colours is a class of its own
# Blends along edges are thin and few. A class that the table lacks has an inside, or is common.
SOLID_PIXELS = 4  # at the centre of 3 x 3 of one unknown colour or value
UNKNOWN_SHARE = {"value": 0.01, "colour": 0.05, "lossy": 0.10}
_UNKNOWN = -1
Packed = TypeVar("Packed", int, np.ndarray)


def pack(rgb: np.ndarray) -> np.ndarray:
    """Return (3, ...) colours as one integer each."""
    return rgb[0].astype(np.int32) << 16 | rgb[1].astype(np.int32) << 8 | rgb[2].astype(np.int32)


def unpack(key: Packed) -> tuple[Packed, Packed, Packed]:
    return key >> 16, key >> 8 & 255, key & 255


def colour_tolerance(table: ClassTable) -> float:
    """Return the table's tolerance, or a third of the distance between its closest colours."""
    if table.color_tolerance is not None:
        return table.color_tolerance
    colours = [to_rgb(key) for key in spellings(table) if isinstance(key, str)]
    return min([MAX_TOLERANCE] + [math.dist(a, b) / 3 for a, b in combinations(colours, 2)])


def spellings(table: ClassTable) -> dict[str | int, int]:
    """Return the index for each colour and value that the table names."""
    known: dict[str | int, int] = dict.fromkeys(table.ignore, IGNORE)
    for index, entry in enumerate(table.classes):
        known |= {key: index for key in (entry.color, entry.value) if key is not None}
    if all(entry.color is None and entry.value is None for entry in table.classes):
        known |= {index: index for index in range(len(table))}
    return known


@dataclass
class MatchCounts:
    pixels: int = 0
    near: int = 0
    solid: int = 0
    unknown: Counter[int] = field(default_factory=Counter)
    # Colours within the tolerance but beyond SURE_DISTANCE: their pixels, and the solid ones.
    doubtful: Counter[int] = field(default_factory=Counter)
    doubtful_solid: Counter[int] = field(default_factory=Counter)


class LabelDecoder:
    """Decodes the blocks of one label file. Call `verdict` after the last."""

    def __init__(self, table: ClassTable, colours: bool, lossy: bool = False) -> None:
        """`colours` says whether the keys are packed colours or plain values."""
        self.colours, self.lossy, self.tally = colours, lossy, MatchCounts()
        self.tolerance = colour_tolerance(table)
        self._wary = table.color_tolerance is None and not lossy
        known = spellings(table)
        by_colour = {to_rgb(key): index for key, index in known.items() if isinstance(key, str)}
        by_value = {key: index for key, index in known.items() if isinstance(key, int)}
        # Grey stored as RGB is a value, and one band may hold a grey colour.
        if colours:
            greys = {(v, v, v): index for v, index in by_value.items() if 0 <= v < 256}
            self.exact = {int(pack(np.array(c))): i for c, i in (greys | by_colour).items()}
        else:
            coloured = {c[0]: index for c, index in by_colour.items() if c[0] == c[1] == c[2]}
            self.exact = coloured | by_value
        self._targets = by_colour
        if lossy and not by_colour:
            self._targets = {(v, v, v): index for v, index in by_value.items()}
            gaps = [abs(a - b) * math.sqrt(3) / 3 for a, b in combinations(by_value, 2)]
            self.tolerance = min([self.tolerance, *gaps])

    def __call__(self, keys: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
        """Return (H, W) keys as class indices, IGNORE where not valid or not known."""
        if valid is not None and valid.all():
            valid = None
        flat = keys.ravel() if valid is None else keys[valid]
        labels = np.full(keys.shape, IGNORE, np.uint8)
        if flat.size == 0:
            return labels
        # Labels come in long runs, so looking up each run is far less work than each pixel.
        edges = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1], [True]]))
        lengths = np.diff(edges)
        present, which = np.unique(flat[edges[:-1]], return_inverse=True)
        counts = np.bincount(which, lengths).astype(np.int64)
        indices = np.array([self.exact.get(key, _UNKNOWN) for key in present.tolist()])
        inexact = indices == _UNKNOWN
        if inexact.any() and self._targets and (self.colours or self.lossy):
            indices[inexact], distances = self._nearest(present[inexact])
            far = (distances > SURE_DISTANCE) & (indices[inexact] != _UNKNOWN)
            if self._wary and far.any():
                where = np.isin(keys, present[inexact][far]) & (True if valid is None else valid)
                self.tally.doubtful.update(count_keys(keys[where]))
                self.tally.doubtful_solid.update(
                    count_keys(keys[1:-1, 1:-1][solid_pixels(keys, where)])
                )
        strange = indices == _UNKNOWN
        self.tally.pixels += flat.size
        self.tally.near += int(counts[inexact & ~strange].sum())
        decoded = np.repeat(np.where(strange, IGNORE, indices).astype(np.uint8)[which], lengths)
        if valid is None:
            labels = decoded.reshape(keys.shape)
        else:
            labels[valid] = decoded
        if strange.any():
            found = zip(present[strange].tolist(), counts[strange].tolist(), strict=True)
            self.tally.unknown.update(dict(found))
            lost = np.isin(keys, present[strange]) & (True if valid is None else valid)
            self.tally.solid += int(solid_pixels(keys, lost).sum())
        return labels

    def _nearest(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rgb = np.stack(unpack(keys) if self.colours else [keys] * 3, -1)
        best, indices = np.full(len(keys), self.tolerance + 1e-9), np.full(len(keys), _UNKNOWN)
        for colour, index in self._targets.items():
            distance = np.linalg.norm(rgb - np.array(colour, float), axis=1)
            indices[distance < best] = index
            best = np.minimum(best, distance)
        return indices, best

    def verdict(self, source: object) -> list[Finding]:
        """Refuse a file that holds a class the table lacks; else return notes on what was off."""
        tally, remarks = self.tally, []
        kind = "colour" if self.colours else "value"
        patches = Counter[int]()
        if tally.near < 0.9 * tally.pixels:  # else the whole file is off, as after lossy storage
            for key, solid in tally.doubtful_solid.items():
                if solid >= max(SOLID_PIXELS, tally.doubtful[key] / 4):
                    patches[key] = tally.doubtful[key]
        strange = tally.unknown + patches
        lost = strange.total()
        if (
            patches
            or lost > UNKNOWN_SHARE["lossy" if self.lossy else kind] * tally.pixels
            or (tally.solid >= SOLID_PIXELS and not self.lossy)
        ):
            raise InputError(
                f"{source}: {lost:,} px have {kind}s that are not in the class table. "
                f"Add them to `classes` or `ignore`: {self._entries(strange)}"
            )
        if tally.near:
            remarks.append(
                f"{tally.near:,} px were within {self.tolerance:.0f} of a class colour and were "
                "read as that class"
            )
        if lost:
            entries = self._entries(strange)
            remarks.append(f"{lost:,} scattered px have unknown {kind}s and are ignored: {entries}")
        return [Finding("inexact-labels", remark, file=source) for remark in remarks]

    def _entries(self, counts: Counter[int]) -> str:
        entries = []
        for key, count in counts.most_common(100):
            text = to_hex(unpack(key)) if self.colours else str(key)
            match = f'color: "{text}"' if self.colours else f"value: {text}"
            entries.append(f"{{name: class_{text.lstrip('#')}, {match}}} ({count:,} px)")
        return listing(entries, 8)


def count_keys(keys: np.ndarray) -> dict[int, int]:
    found, counts = np.unique(keys, return_counts=True)
    return dict(zip(found.tolist(), counts.tolist(), strict=True))


def solid_pixels(keys: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return which of `where`, less its border, have eight neighbours of their own key."""
    height, width = keys.shape
    solid = where[1:-1, 1:-1].copy()
    for row, column in np.ndindex(3, 3) if solid.size else ():
        solid &= keys[row : height - 2 + row, column : width - 2 + column] == keys[1:-1, 1:-1]
    return solid
