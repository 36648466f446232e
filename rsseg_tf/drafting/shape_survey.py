"""Finding the classes in vector, COCO and LabelMe files that no dataset file describes yet."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from statistics import median_low

import shapely

from rsseg_tf.drafting.pairs import without
from rsseg_tf.drafting.point_survey import (
    ShapeTally,
    burns_of,
    idle_class,
    point_theme,
    with_counted,
)
from rsseg_tf.drafting.raster_survey import DraftClass, LabelSurvey, LayerOptions
from rsseg_tf.drafting.shape_options import ShapeOptions
from rsseg_tf.errors import InputError, listing, unknown
from rsseg_tf.raster.class_names import likely_typos, one_spelling
from rsseg_tf.raster.maps.legends import style_colours
from rsseg_tf.raster.scene import Area, Scene, label_files
from rsseg_tf.support import limits
from rsseg_tf.support.console import note, report_findings, tracking
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.fields import CLASS_ID_FIELDS, CLASS_NAME_FIELDS
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.class_field import (
    are_numbered,
    columns_of,
    could_be_classes,
    doubt,
    rivals_of,
)
from rsseg_tf.vector.shapes.label_features import is_blank
from rsseg_tf.vector.shapes.labels import COUNT_OPTION, WIDTH_OPTION
from rsseg_tf.vector.shapes.layers import Features, Layer, layer_names, open_layer, plain_text
from rsseg_tf.vector.shapes.roles import role_of
from rsseg_tf.vector.shapes.shape_classes import BACKGROUND, IGNORED
from rsseg_tf.vector.writing.geopackage import default_style

_WORD = re.compile(r"[^\d_\W]+")


def survey_shapes(scenes: Sequence[Scene], given: ShapeOptions) -> LabelSurvey:
    """Find what names the classes: a field, or else the layers; without either, there is one."""
    tally, options = ShapeTally(), LayerOptions()
    shared = {"line_width": given.line_width, "encoding": given.encoding}
    layers: list[Layer] = []
    users = defaultdict[InputPath, list[Scene]](list)
    for scene in scenes:
        for path in label_files(scene.label):
            users[path].append(scene)
    paths, areas = list(users), scenes[0].areas
    blank = [
        path for path in paths if path in given.points and (not path.exists() or is_blank(path))
    ]
    with tracking("opening labels", without(paths, blank)) as files:
        for path in files:
            if exported := read_annotation_file(path):
                own_field = given.field if exported.kind == "VIA" else None
                options[path] = [{"line_width": given.line_width, "field": own_field}]
                for drawing in exported.drawings:
                    tally.add(exported.features(drawing, field=own_field), given)
            else:
                names = [given.layer] if given.layer else layer_names(path)
                names = [n for n in names if Area(path, n) not in areas and role_of(n).is_sample]
                if not names:
                    raise InputError(f"{path}: has no layer of shapes")
                layers += [open_layer(path, name, given.encoding) for name in names]
    filled = [layer for layer in layers if not layer.is_empty]
    field = _class_field(filled, given)
    themes = {own: _theme(own, users[own.path]) for own in filled if field not in own.fields}
    themes |= {own: point_theme(own, given) for own in themes if own.path in given.points}
    if field is None and len(set(themes.values())) == 1:
        _doubt_one_class(filled, given)
    if len(set(themes.values())) == 1 and field is None and not given.keeps_names:
        themes = themes if given.points else dict.fromkeys(themes, "object")
    elif themes:
        _note_themes(themes, users)
    burns = burns_of(themes, given)
    with tracking("finding classes", layers) as unread:
        for layer in unread:
            found = _read(layer, None if layer in themes else field, given)
            named = {"layer": layer.name if len(layer_names(layer.path)) > 1 else None}
            for own in burns.get(layer) or [{"field": field} if field else {"burn": None}]:
                tally.add(found, given, own.get("burn"), own.get("geometry"))
                options.setdefault(layer.path, []).append(own | named | shared)
    counts, counted = tally.counts()
    names = sorted(str(name) for name in counts if name not in ("background", BACKGROUND, IGNORED))
    for name, meant in likely_typos({name: counts[name] for name in names}).items():
        remark = f"'{name}' would become a class of its own; if it is a slip for '{meant}', mend it"
        note(Finding("misspelt-class", remark, file=paths[0]))
    if field == "class" and filled and all("class_index" in layer.fields for layer in filled):
        return with_counted(_of_our_polygons(filled, options), counted, blank, given)
    if not names:
        raise InputError(f"{paths[0]}: has no polygon, and {_what_else(tally, given)}")
    for path, each in options.items():
        for own in (own for own in each if "burn" in own):
            own["burn"] = own["burn"] or idle_class(path, names, given)
    remarks = {
        name: f"{counts[name]} {'point' if name in counted else 'shape'}(s)" for name in names
    }
    if names == ["object"] and field is None and not counted:
        fields = listing(dict.fromkeys(name for layer in layers for name in layer.fields))
        remarks["object"] = f"every shape; to tell kinds apart, pass --field (fields: {fields})"
    survey = _on_background([({"name": name}, remarks[name]) for name in names], options)
    return with_counted(survey, counted, blank, given)


def _what_else(tally: ShapeTally, given: ShapeOptions) -> str:
    if given.points:
        return "no point that has a class; fill in the field, or name another with --field"
    if 0 in tally.thin:
        return f"its points cover no pixel; {COUNT_OPTION}"
    return f"its lines cover no pixel; {WIDTH_OPTION}" if 1 in tally.thin else "no point or line"


def _read(layer: Layer, field: str | None, given: ShapeOptions) -> Features:
    return layer.whole(field) if layer.path in given.points else layer.read(field)


def _note_themes(themes: dict[Layer, str], users: dict[InputPath, list[Scene]]) -> None:
    """Layers that never meet on an image may as well be places as classes."""
    met = defaultdict[str, set[str]](set)
    for layer, theme in themes.items():
        for scene in users[layer.path]:
            met[scene.id].add(theme)
    names = dict.fromkeys(themes.values())
    remark = f"each of these layers is taken for a class: {listing(names)}"
    if len(names) > 1 and all(len(own) == 1 for own in met.values()):
        remark += ", but no image has two of them. If they are places, give them a field `class`"
        note(Finding("doubtful-field", remark))
    else:
        note(Finding("class-field", remark))


def _on_background(classes: list[DraftClass], options: LayerOptions) -> LabelSurvey:
    others = [own for own in classes if own[0]["name"] != "background"]
    return LabelSurvey([({"name": "background"}, "what no shape covers"), *others], options)


def _of_our_polygons(layers: Sequence[Layer], options: LayerOptions) -> LabelSurvey:
    """Polygons of `vectorize` or `predict` keep their order. What the user has added follows."""
    places: dict[str, list[float]] = {}
    for layer in layers:
        names, indices = layer.read("class").values, layer.read("class_index").values
        for name, index in zip(names, indices, strict=True):
            if name:
                seen = places.setdefault(name, [])
                if index and index.isdigit():
                    seen.append(int(index))
    spelt = one_spelling(list(places))
    order = {
        name: median_low(own or [math.inf]) for name, own in places.items() if spelt[name] == name
    }
    marked = {"objects": True} if all("confidence" in layer.fields for layer in layers) else {}
    colours = {
        name: {"shown_as": colour}
        for layer in layers
        for name, colour in style_colours(default_style(layer.path, layer.name)).items()
    }
    classes = [
        ({"name": name} | colours.get(name, {}) | marked, "as the polygons have it")
        for name in sorted(order, key=lambda n: (order[n], n))
    ]
    if 0 in order.values() and len(order) > 1 and not marked:  # they tile the map
        return LabelSurvey(classes, options, background=None)
    return _on_background(classes, options)


def _drawn(found: Features, given: ShapeOptions) -> list[str | None]:
    """Return the values of the shapes that are of use."""
    wide = shapely.get_dimensions(found.shapes) >= (0 if given.line_width or given.points else 2)
    wide &= ~shapely.is_empty(found.shapes)
    return [value for value, keep in zip(found.values, wide, strict=True) if keep]


def _theme(layer: Layer, scenes: Sequence[Scene]) -> str:
    """Return a layer's name without its number, as in buildings_12, and without its place."""
    name = plain_text(layer.name if len(layer_names(layer.path)) > 1 else layer.path.stem) or ""
    places = {own.casefold() for scene in scenes for own in _WORD.findall(scene.image[0].stem)}
    return "_".join(own for own in _WORD.findall(name) if own.casefold() not in places) or "object"


def _class_field(layers: Sequence[Layer], given: ShapeOptions) -> str | None:
    fields = {name.lower(): name for layer in layers for name in layer.fields}
    if given.field is not None:
        if layers and not any(given.field in layer.fields for layer in layers):
            raise InputError(f"{layers[0].path}: {unknown('field', given.field, fields.values())}")
        return given.field
    placemarks = ("name",) if all("KML" in layer.driver for layer in layers) else ()
    keys = (*CLASS_NAME_FIELDS, *CLASS_ID_FIELDS, *placemarks)
    usual = [fields[key] for key in keys if key in fields]
    unused = []
    for name in usual:
        holders = [layer for layer in layers if name in layer.fields]
        with tracking("reading fields", holders) as each:
            values = {value for layer in each for value in _drawn(_read(layer, name, given), given)}
        if name.lower() in placemarks:
            # Placemarks are more often numbered, or left untitled, than named by their class.
            if len(values) <= 32 and all(
                v and not re.search(r"(?i)\d|untitled", v) for v in values
            ):
                return name
        elif given.points and are_numbered(columns_of(holders)[name]):
            continue  # it numbers the points
        elif (
            any(values)
            and len(values) < limits.CLASSES
            and (all(values) or (name == usual[0] and not _is_sparse(holders, name)))
        ):
            _note_rivals(holders, name, [own for own in usual if own.lower() != "name"])
            return name
        elif any(values):
            remark = (
                f"field '{name}' is not used, as it has gaps or too many values; --field takes it"
            )
            unused.append((name, remark, holders[0].path))
    for name, remark, path in unused:
        is_class = "class" in name.lower() or name.lower() == "label"
        note(Finding("doubtful-field" if is_class else "unused-input", remark, file=path))
    return None


def _note_rivals(layers: Sequence[Layer], field: str, usual: Sequence[str]) -> None:
    columns, path = columns_of(layers), layers[0].path
    report_findings(doubt([field, *rivals_of(field, columns)], columns, path))
    if others := [own for own in usual if own != field]:
        remark = f"the class is read from '{field}'; --field takes another: {listing(others)}"
        note(Finding("class-field", remark, file=path))


def _doubt_one_class(layers: Sequence[Layer], given: ShapeOptions) -> None:
    """Stop if a field of any name sorts the shapes by a few words, as classes would.

    An inventory has many such fields, as of species, and its points are rightly counted as one.
    """
    columns, found = columns_of(layers), []
    for file in given.points.values():
        columns.pop(file.image_field or "", None)
    if any("yes" in own for own in columns.values()):
        return  # OpenStreetMap's tag for one kind of thing, which the other tags only detail
    for name, values in columns.items():
        words = dict.fromkeys(values)
        is_named = re.search(r"(?i)class|cover|^l[cu]|code|^dn$", name)
        repeats = len(words) <= max(2, len(values) * 2 / 3)
        are_words = repeats and not re.search(r"\d", "".join(words))
        if all(words) and (is_named or are_words) and could_be_classes(name, values):
            found.append(f"'{name}' ({listing(words, 3)})")
    if found:
        remark = (
            f"all shapes would become one class, though {listing(found, 4)} may name their "
            "classes; name the field with --field"
        )
        is_plain = given.points and not any(re.match(r"(?i)'[^']*class", own) for own in found)
        note(Finding("class-field" if is_plain else "doubtful-field", remark, file=layers[0].path))


def _is_sparse(layers: Sequence[Layer], field: str) -> bool:
    """A field that most shapes lack, as OpenStreetMap's `type`, remarks on shapes of one class."""
    values = [value for layer in layers for value in layer.read(field).values]
    return 2 * sum(map(bool, values)) < len(values) or len(set(filter(None, values))) < 2
