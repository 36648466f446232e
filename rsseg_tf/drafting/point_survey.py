"""Which classes of a draft are counted from points, and which have an area."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import shapely

from rsseg_tf.drafting.point_files import telling_name
from rsseg_tf.drafting.raster_survey import LabelSurvey
from rsseg_tf.drafting.shape_options import ShapeOptions
from rsseg_tf.raster.class_names import one_spelling
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.layers import Features, Layer, layer_names
from rsseg_tf.vector.shapes.shape_classes import BACKGROUND, IGNORED

MINOR = 0.25  # of the shapes of a layer; fewer points may be small ones of its polygons' class


class ShapeTally:
    """How many shapes have each class."""

    def __init__(self) -> None:
        self._wide, self._points = Counter[str | None](), Counter[str | None]()
        self.thin = set[int]()  # the dimensions of the shapes that are of no use

    def add(
        self, found: Features, given: ShapeOptions, name: str | None = None, only: str | None = None
    ) -> None:
        dimensions = np.where(
            shapely.is_empty(found.shapes), -1, shapely.get_dimensions(found.shapes)
        )
        values = np.array([name] * len(dimensions) if name else found.values, object)
        if only != "points":
            self._wide.update(values[dimensions >= (0 if given.line_width else 2)].tolist())
        if only != "polygons" and given.points:
            each = shapely.get_num_coordinates(found.shapes[dimensions == 0])
            self._points.update(np.repeat(values[dimensions == 0], each).tolist())
        self.thin.update(np.unique(dimensions).tolist())

    def counts(self) -> tuple[Counter[str | None], set[str]]:
        """Return the counts, and the classes that are mostly points, each in one spelling.

        Reading the labels tells of the names that are joined, and of the shapes that have none.
        """
        every = (self._wide + self._points).elements()
        spelt = one_spelling(filter(None, every), ["background", BACKGROUND, IGNORED])
        counts, lead = Counter[str | None](), Counter[str]()
        for sign, own in ((-1, self._wide), (1, self._points)):
            for name in filter(None, own):
                counts[spelt[name]] += own[name]
                lead[spelt[name]] += sign * own[name]
        return counts, set(+lead) - {"background"}


def point_theme(layer: Layer, given: ShapeOptions) -> str:
    own = re.findall(r"[^\d_\W]+", layer.name) if layer.name != layer.path.stem else []
    is_named = layer.driver != "GPX" and len(layer_names(layer.path)) > 1
    return telling_name(own if is_named else ()) or given.points[layer.path].name or "object"


def burns_of(themes: dict[Layer, str], given: ShapeOptions) -> dict[Layer, list[dict[str, Any]]]:
    """Give each layer its class. The points and the polygons of one name are two classes."""
    sizes, totals = {}, defaultdict[str, np.ndarray](lambda: np.zeros(2, int))
    for layer, theme in themes.items():
        sizes[layer] = np.array([0, layer.count])
        if layer.path in given.points:
            dimensions = shapely.get_dimensions(layer.whole().shapes)
            sizes[layer] = np.array([(dimensions == 0).sum(), (dimensions == 2).sum()])
        totals[theme] += sizes[layer]
    burns, mixed = {}, {themes[layer] for layer, own in sizes.items() if own.all()}
    for layer, theme in themes.items():
        points, polygons = totals[theme]
        burns[layer] = [{"burn": theme}]
        if points and polygons and (points > MINOR * (points + polygons) or theme not in mixed):
            kinds = (
                {"burn": theme, "geometry": "points"},
                {"burn": f"{theme}_area", "geometry": "polygons"},
            )
            burns[layer] = list(compress(kinds, sizes[layer])) or burns[layer]
    return burns


def idle_class(path: InputPath, names: Sequence[str], given: ShapeOptions) -> str:
    """Return the class of an empty file, which burns nothing."""
    own = given.points[path].name if path in given.points else None
    return own if own and own in names else names[0]


def with_counted(
    survey: LabelSurvey, counted: set[str], blank: Sequence[InputPath], given: ShapeOptions
) -> LabelSurvey:
    """Mark the classes that are counted, and say how their files are read."""
    for entry in (entry for entry, _ in survey.classes if entry["name"] in counted):
        entry.pop("objects", None)
        entry["points"] = True
    models = {given.points.get(path): own[0] for path, own in survey.options.items()}
    for path in blank:
        model = models.get(given.points[path]) or {"burn": min(counted, default=None)}
        survey.options[path] = [{key: model.get(key) for key in ("field", "burn")}]
    for path in (path for path in survey.options if path in given.points):
        file = given.points[path]
        for own in survey.options[path]:
            own |= {"in_pixels": file.in_pixels, "image_field": file.image_field}
            own |= {"missing_is_empty": given.missing_is_empty}
    return survey
