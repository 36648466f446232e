"""Every kind of finding. docs/findings.md is generated from this."""
# ruff: noqa: E501

from typing import Literal, NamedTuple

Level = Literal["note", "warning", "error"]


class Code(NamedTuple):
    level: Level
    meaning: str


def _group(level: Level, **meanings: str) -> dict[str, Code]:
    return {name.replace("_", "-"): Code(level, text) for name, text in meanings.items()}


CODES = (
    _group(
        "error",
        unreadable="A file is missing or damaged, or does not fit the dataset file.",
        incomplete_dataset="There is no `train` split, or a scene lacks the label or height that others have.",
        shared_ground="Parts of one image are in two splits.",
    )
    | _group(
        "warning",
        absent_class="A class has no pixel in the training labels, so it is not learnt.",
        adjoining_tiles="Images adjoin, so `--objects` cuts those on their borders in two. `--mosaic` does not.",
        band_guess="A band is taken by its position or colour tag, although its name says something else or nothing known.",
        biased_points="Check points are skipped, off the map, drawn from another map or used in teaching, which biases the estimates.",
        border="A flat black or white border is read as nodata. If it is ground, pass `--keep-border`, or say `keep_border: true` on the scene.",
        box_outline="An object has only a bounding box, which is taken for its outline.",
        code_page="A file is not Unicode and states no code page, so it is read as Windows-1252.",
        covered_labels="Shapes or masks lie under later ones of another class, which win.",
        duplicate_scene="The same picture is in two splits.",
        empty_class="Shapes have no class, so their ground is ignored.",
        few_points="A class of the map has so few check points that its intervals are wide.",
        flat_band="A band or a height has one value everywhere.",
        missing_values="A band or a height has no value on part of the image. The model sees its mean there.",
        odd_height="A height is implausible for its kind or unit, such as a surface model given as an nDSM.",
        odd_pixel_size="The pixel size is too far from the model's to resample, so the georeferencing is probably wrong.",
        other_values="A scene's values are far from those of the other scenes, or from those that the model was trained on.",
        partial_labels="The labels cover only a part of the image. They may be samples, or need an area.",
        shifted_labels="The labels fit the image's colours far better when they are moved or flipped.",
        skipped_shapes="Lines, points or empty shapes cover no pixel.",
        split_overlap="Scenes of different splits overlap on the ground, so held-out scores are too high.",
        turned_photo="It is not known whether labels follow a photograph as it is stored or as it is displayed.",
        unpredicted="Labelled pixels are nodata in the maps, and are not scored.",
        unused_input="A file, layer, field, band or option that was given is not used.",
    )
    | _group(
        "note",
        band_order="Bands are picked or reordered by their names.",
        class_field="One of several fields, or the names of layers, are taken for the classes.",
        class_spelling="Names that differ only in case count as one class.",
        fill_value="A value such as -9999 is read as nodata, although the file has no tag for it.",
        foreign_points="Points are not from `check-points`, so the estimates hold only if they were placed at random.",
        inexact_labels="Some pixels of a label raster are a little off a class's colour, or are scattered unknown ones.",
        label_reading="A label file or map could be read in more than one way, and this says which was taken.",
        layout="Files are joined as the bands, dates or height of one image, or a layer is taken for the area.",
        no_shapes="No shape lies on some images, which are all background.",
        resampled="An image, band or tile is brought to another grid or pixel size.",
        unused_scene="A scene is in no split.",
        value_scale="Values are converted from another bit depth, or by their file's scale and offset.",
    )
)  # fmt: skip
