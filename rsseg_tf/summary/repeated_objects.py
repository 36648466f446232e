"""Counting once the objects that two layers both hold, and the ground that polygons share."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from rsseg_tf.errors import listing
from rsseg_tf.raster.grids.grid import LON_LAT
from rsseg_tf.raster.grids.ground_area import geocentric
from rsseg_tf.summary.georeferencing import Georeferencing
from rsseg_tf.summary.objects import Objects
from rsseg_tf.summary.space import Space, placing
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.vector.lon_lat import finite, valid_polygons

WITHIN = 2.0  # metres by which two predictions of one point may differ
ROUNDING = 0.1  # metres by which two copies of a point may differ, as six decimals of a degree do
SAME_GROUND, ALIKE, ENOUGH = 0.8, 0.95, 20  # two shares of a layer's objects, and their number
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # indices in two layers, and if each is a copy


class _Located:
    """Objects in the common space, with the ground that they are spread over."""

    def __init__(self, objects: Objects, space: Space) -> None:
        self.objects = objects
        with placing(objects.layer.path):
            self.places = self.metres = finite(objects.places, objects.crs, space.crs)
            if space.crs:
                self.metres = geocentric(finite(objects.places, objects.crs, LON_LAT))
        corners = self.places
        if objects.polygons is not None:
            corners = shapely.get_coordinates(objects.polygons)
        self.hull = shapely.convex_hull(shapely.linestrings(np.vstack([corners, corners[:1]])))
        shapely.prepare(self.hull)

    def lie_among(self, other: "_Located") -> np.ndarray:
        return shapely.intersects_xy(other.hull, *self.places.T)


def _same_points(first: _Located, second: _Located, within: float, rounding: float) -> Pairs:
    """Pair the points that are each other's nearest.

    Unless they coincide, they are one object only if most points there pair up, as two
    predictions do. The neighbours across the border of two tiles do not.
    """
    from scipy.spatial import KDTree  # slow to load

    distances, nearest = KDTree(first.metres).query(second.metres)
    back = KDTree(second.metres).query(first.metres[nearest])[1]
    is_pair = (back == np.arange(len(back))) & (distances <= within)
    is_copy = distances <= min(within, rounding)
    among = first.lie_among(second), second.lie_among(first)
    near = (is_pair & ~is_copy & (among[0][nearest] | among[1])).sum()
    others = min(among[0].sum() - among[0][nearest[is_copy]].sum(), (among[1] & ~is_copy).sum())
    is_same = is_copy | (is_pair & (near > 0) & (2 * near >= others))
    if min(len(first.places), len(second.places)) < ENOUGH:  # too few to show their ground
        is_same |= is_pair & (distances <= within / 2)
    return nearest[is_same], np.flatnonzero(is_same), is_copy[is_same]


def _same_polygons(first: np.ndarray, second: np.ndarray) -> Pairs:
    """Pair the polygons that share at least half of the smaller one."""
    later, earlier = shapely.STRtree(first).query(second, "intersects")
    common = shapely.area(shapely.intersection(first[earlier], second[later]))
    smaller, larger = np.sort([shapely.area(first[earlier]), shapely.area(second[later])], axis=0)
    is_same = common >= smaller / 2
    return earlier[is_same], later[is_same], (common >= 0.98 * larger)[is_same]


def _pairs(first: _Located, second: _Located, within: float, rounding: float) -> Pairs:
    own, other = first.objects.polygons, second.objects.polygons
    if own is None and other is None:
        return _same_points(first, second, within, rounding)
    if own is not None and other is not None:
        return _same_polygons(own, other)
    # A polygon and one of the points in it are one object.
    points, polygons = (first.places, other) if own is None else (second.places, own)
    inner, outer = shapely.STRtree(polygons).query(shapely.points(points), "intersects")
    outer, firsts = np.unique(outer, return_index=True)
    earlier, later = (inner[firsts], outer) if own is None else (outer, inner[firsts])
    return earlier, later, np.ones(len(outer), bool)


def _other_date(first: _Located, second: _Located, pairs: Pairs) -> Iterator[Finding]:
    """Two layers over the same ground that differ may be two dates, whose sum means nothing."""
    counts = len(first.places), len(second.places)
    shared = min(first.lie_among(second).mean(), second.lie_among(first).mean())
    if min(counts) < ENOUGH or shared < SAME_GROUND or len(pairs[1]) >= ALIKE * max(counts):
        return
    remark = (
        f"covers the ground of {first.objects.layer.path}, which has {len(pairs[1]):,} of its "
        f"{counts[1]:,} '{second.objects.name}', and the others are added. Summarize each date or "
        "version on its own"
    )
    is_found_anew = 2 * (~pairs[2]).sum() >= min(counts)
    code = "same-ground" if is_found_anew else "counted-once"
    yield Finding(code, remark, file=second.objects.layer.path)


def _cut_overlaps(groups: Sequence[Objects], space: Space) -> None:
    """Leave ground that polygons of one class share to the first of them."""
    polygons = np.concatenate([own.polygons for own in groups if own.polygons is not None])
    later, earlier = shapely.STRtree(polygons).query(polygons)
    later, earlier = later[earlier < later], earlier[earlier < later]
    overlap = shapely.relate_pattern(polygons[later], polygons[earlier], "T********")
    cut, firsts = np.unique(later[overlap], return_index=True)
    if not len(cut):
        return
    covers = [shapely.union_all(polygons[own]) for own in np.split(earlier[overlap], firsts[1:])]
    rests, shares = (
        valid_polygons(shapely.difference(polygons[cut], covers)),
        np.ones(len(polygons)),
    )
    shares[cut], polygons[cut] = space.share(rests, polygons[cut]), rests
    ends = np.cumsum([len(own.places) for own in groups])[:-1]
    for own, kept, share in zip(
        groups, np.split(polygons, ends), np.split(shares, ends), strict=True
    ):
        own.polygons, own.areas = kept, own.areas * share


def count_once(
    groups: Sequence[Objects], ground: Georeferencing, within: float | None
) -> list[Finding]:
    """Take out of `groups` what they repeat, and return what there is to say of it."""
    space, findings, repeated = ground.space, list[Finding](), Counter[object]()
    rounding = ROUNDING if space.crs else 1e-6
    within = (WITHIN if space.crs else rounding) if within is None else within
    for name in dict.fromkeys(own.name for own in groups):
        alike = [own for own in groups if own.name == name]
        located = [_Located(own, space) for own in alike] if len(alike) > 1 else []
        hulls = np.array([own.hull for own in located], object)
        reach = max(within, rounding) * (1e-4 if space.in_degrees else 4)  # far north, or in feet
        for a, b in shapely.STRtree(hulls).query(hulls, "dwithin", reach).T.tolist():
            first, second = located[a], located[b]
            if a >= b or first.objects.layer is second.objects.layer:
                continue
            pairs = _pairs(first, second, within, rounding)
            if ground.is_one_place:
                findings += _other_date(first, second, pairs)
            elif 2 * pairs[2].sum() <= len(second.places):  # the pixels of another image
                continue
            else:
                second.objects.areas[pairs[1]] = 0
            second.objects.is_counted[pairs[1]] = False
        if ground.is_one_place and (outlined := [o for o in alike if o.polygons is not None]):
            _cut_overlaps(outlined, space)
    for own in groups:
        repeated[own.layer.path] += int((~own.is_counted).sum())
    if total := repeated.total():
        remark = f"{total:,} object(s) that an earlier file holds too count once"
        findings.append(Finding("counted-once", remark, file=listing(+repeated, 2)))
    return findings
