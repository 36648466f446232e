"""Findings about labels."""

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "stop",
    absent_class="The training labels lack a class that held-out labels have, or have only one.",
    box_outline="Objects have only a bounding box, and no outline.",
    covered_labels="Shapes or layers hide those of another class.",
    partial_labels="Ground that seems never to have been labelled would be learnt as background.",
    shifted_labels="The labels fit the image's colours far better when they are moved or flipped.",
    skipped_shapes="Lines or points have no width, so they cover no pixel.",
) | group(
    "note",
    empty_class="Shapes have no class, so their ground is ignored.",
    inexact_labels="Label pixels are a little off a class's colour, or are scattered unknown ones.",
    label_reading="This says how labels or a map were read, or names a rare doubtful scene.",
    no_shapes="No shape lies on some images, which are all background.",
)  # fmt: skip
