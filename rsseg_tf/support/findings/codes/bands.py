"""Findings about how an image is read."""
# ruff: noqa: E501

from rsseg_tf.support.findings.codes.code import group

CODES = group(
    "warning",
    band_guess="A band is taken by its position or colour tag, although its name says something else or nothing known.",
    border="A flat black or white border is read as nodata. If it is ground, pass `--keep-border`, or say `keep_border: true` on the scene.",
    missing_values="A band or a height has no value on part of the image. The model sees its mean there.",
    odd_pixel_size="The pixel size is too far from the model's to resample, so the georeferencing is probably wrong.",
    turned_photo="It is not known whether labels follow a photograph as it is stored or as it is displayed.",
) | group(
    "note",
    band_order="Bands are picked or reordered by their names.",
    fill_value="A value such as -9999 is read as nodata, although the file has no tag for it.",
    resampled="An image, band or tile is brought to another grid or pixel size.",
    value_scale="Values are converted by a stated bit depth, scale or offset, or from an exact copy of 8 bits.",
)  # fmt: skip
