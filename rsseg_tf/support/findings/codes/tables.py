"""Findings about tables, layers and check points."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "stop",
    biased_points="Check points are from another map, were used in teaching, or lie on ground that the map left empty.",
    class_values="It is in doubt which class each number in a raster stands for.",
    code_page="Text is not Unicode, and looks garbled as Windows-1252.",
    doubtful_field="It is in doubt which field holds the true class.",
    misspelt_class="A rare class has nearly the name of a common one.",
) | group(
    "note",
    class_field="This says which field, or which layers, name the classes.",
    class_spelling="Names that differ only in case count as one class.",
    few_points="Check points are few, unanswered or off the map, so the intervals are wide.",
    foreign_points="Points are not from `check-points`, so the estimates hold only if they were placed at random.",
    table_reading="This says which code page or which coordinates a file is read with.",
)  # fmt: skip
