"""Findings about files and options."""

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "error",
    unreadable="A file is missing, damaged or does not fit.",
    incomplete_dataset="The `train` split, a label or a height is missing.",
) | group(
    "stop",
    adjoining_tiles="Tiles of several dates keep objects from being joined.",
    ignored_input="An option or field that would change the result cannot be used.",
) | group(
    "note",
    unused_input="A file, layer, sample or option is not needed.",
    layout="Files are taken for an image's bands, dates, height or area.",
)  # fmt: skip
