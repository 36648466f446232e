"""Findings about an image's values."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "warning",
    flat_band="A band or a height has one value everywhere.",
    odd_height="A height is implausible for its kind or unit, such as a surface model given as an nDSM.",
    other_values="A scene's values are far from those of the other scenes, or from those that the model was trained on.",
)  # fmt: skip
