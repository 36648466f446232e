"""Findings about files and options."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "error",
    unreadable="A file is missing or damaged, or does not fit the dataset file.",
    incomplete_dataset="There is no `train` split, or a scene lacks the label or height that others have.",
) | group(
    "warning",
    unused_input="A file, layer, field, band or option that was given is not used.",
    adjoining_tiles="Images adjoin, so `--objects` cuts those on their borders in two. `--mosaic` does not.",
) | group(
    "note",
    layout="Files are joined as the bands, dates or height of one image, or a layer is taken for the area.",
)  # fmt: skip
