"""Finding the classes of samples, which say nothing of the ground between them."""

from collections import Counter
from collections.abc import Sequence

import shapely

from rsseg_tf.datasets.places import Place
from rsseg_tf.drafting.raster_survey import LabelSurvey, LayerOptions
from rsseg_tf.drafting.shape_options import ShapeOptions
from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.class_names import likely_typos, one_spelling
from rsseg_tf.raster.scene import Scene
from rsseg_tf.support.console import note, report_findings
from rsseg_tf.support.findings.finding import Finding
from rsseg_tf.support.remote.remote_file import InputPath
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.annotations import THIN_WIDTH, annotation_layers
from rsseg_tf.vector.shapes.layers import layer_names

ENOUGH = 30  # samples of each class, from which some can be spared to validate and to test


def survey_samples(
    paths: Sequence[InputPath], given: ShapeOptions, scene: Scene
) -> tuple[LabelSurvey, bool]:
    """Return the classes, and whether they have enough samples to be split."""
    place = Place.of(scene)
    side = place.grid.pixel_size or abs(place.grid.transform.determinant) ** 0.5
    width = given.line_width or float(f"{THIN_WIDTH * side:.3g}")
    typed, options = list[str | None](), LayerOptions()
    for path in paths:
        if exported := read_annotation_file(path):
            options[path] = [{"line_width": width, "field": given.field}]
            drawn = (exported.features(own, field=given.field) for own in exported.drawings)
            typed += [name for own in drawn for name in own.values]
            continue
        sources, notes = annotation_layers(
            path, given.field, given.layer, given.encoding, place.grid
        )
        report_findings(notes)
        for layer, field, name in sources:
            found = layer.read(field)
            report_findings(found.notes)
            typed += [value or name for value in found.values]
            own = {"field": field, "burn": name, "encoding": given.encoding}
            own |= {"layer": layer.name} if len(layer_names(path)) > 1 else {}
            is_thin = (shapely.get_dimensions(found.shapes) < 2).any()
            options.setdefault(path, []).append(own | {"line_width": width if is_thin else None})
    spelt = one_spelling(filter(None, typed))
    counts = Counter(spelt[name] for name in typed if name)
    if len(counts) < 2:
        raise InputError(
            f"{paths[0]}: has samples only of {listing(counts)}. Ground without a sample is "
            "unknown, so mark at least one more class, such as `other`"
        )
    for name, meant in likely_typos(counts).items():
        remark = f"the class '{name}' looks like a slip for '{meant}'; correct it"
        note(Finding("misspelt-class", remark, file=paths[0]))
    classes = [({"name": name}, f"{counts[name]} sample(s)") for name in sorted(counts)]
    return LabelSurvey(classes, options, background=None), min(counts.values()) >= ENOUGH
