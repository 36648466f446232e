"""Findings about splits."""

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "error",
    shared_ground="Parts of one image are in two splits.",
) | group(
    "stop",
    nothing_left="All of the training ground is also held out.",
    other_pixels="An earlier release's run began on pixels or labels that now decode differently.",
) | group(
    "note",
    duplicate_scene="Copies of held-out pictures are left out of training.",
    resumed_splits="A stopped run keeps the splits that it began with.",
    split_overlap="Ground that is also held out is left out of training.",
    unpredicted="Labelled ground is empty in a map, and counts as wrong.",
    unused_scene="A scene is in no split.",
)  # fmt: skip
