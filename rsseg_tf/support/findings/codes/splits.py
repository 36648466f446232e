"""Findings about splits."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "error",
    shared_ground="Parts of one image are in two splits.",
) | group(
    "warning",
    duplicate_scene="The same picture is in two splits.",
    split_overlap="Scenes of different splits overlap on the ground, so held-out scores are too high.",
    unpredicted="Labelled pixels are nodata in the maps, and are not scored.",
) | group(
    "note",
    unused_scene="A scene is in no split.",
)  # fmt: skip
