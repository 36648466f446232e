"""Findings about tables, layers and check points."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "warning",
    biased_points="Check points are skipped, off the map, drawn from another map or used in teaching, which biases the estimates.",
    code_page="A file is not Unicode and states no code page, so it is read as Windows-1252.",
    few_points="A class of the map has so few check points that its intervals are wide.",
) | group(
    "note",
    class_field="One of several fields, or the names of layers, are taken for the classes.",
    class_spelling="Names that differ only in case count as one class.",
    foreign_points="Points are not from `check-points`, so the estimates hold only if they were placed at random.",
)  # fmt: skip
