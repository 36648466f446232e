"""Findings about an image's values."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "stop",
    odd_height="A height is implausible for its kind or unit, such as a surface model given as an nDSM.",
    other_values="A scene's units, bands or heights are unlike those of the model's training, or of the other scenes.",
) | group(
    "note",
    flat_band="A band has one value everywhere, or hardly varied in training and is clipped to that range.",
)  # fmt: skip
