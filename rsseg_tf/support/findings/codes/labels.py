"""Findings about labels."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "warning",
    absent_class="A class has no pixel in the training labels, so it is not learnt.",
    box_outline="An object has only a bounding box, which is taken for its outline.",
    covered_labels="Shapes or masks lie under later ones of another class, which win.",
    empty_class="Shapes have no class, so their ground is ignored.",
    partial_labels="The labels cover only a part of the image. They may be samples, or need an area.",
    shifted_labels="The labels fit the image's colours far better when they are moved or flipped.",
    skipped_shapes="Lines, points or empty shapes cover no pixel.",
) | group(
    "note",
    inexact_labels="Some pixels of a label raster are a little off a class's colour, or are scattered unknown ones.",
    label_reading="A label file or map could be read in more than one way, and this says which was taken.",
    no_shapes="No shape lies on some images, which are all background.",
)  # fmt: skip
